# @package _global_
# Pınar's downside risk over two periods, without costs (Table 1).
defaults:
  - /strategies@strategies.ROB_3: tree_downside
  - /strategies@strategies.ROB_5: tree_downside
  - /strategies@strategies.ROB_50: tree_downside
  - /strategies@strategies.STOCH: tree_downside
  - override /market: factor
  - override /tree: sample
  - _self_

periods: 2
paths: 50
final_draws: 100
market: {_for_: factor, stocks: 20, kappa: 0.05, omega_max: 1.2, gamma: 0.33}
tree: {_for_: sample, branching: [60, 60], shared: true}
cost: {_for_: proportional, rate: 0.0}
strategies:
  ROB_3: {penalty: 3, target: 1.11}
  ROB_5: {penalty: 5, target: 1.11}
  ROB_50: {penalty: 50, target: 1.11}
  STOCH: {penalty: 0, target: 1.11}
