# @package _global_
# Pınar's downside risk over three periods, on 15,625 scenarios (Table 4).
defaults:
  - /strategies@strategies.ROB: tree_downside
  - /strategies@strategies.STOCH: tree_downside
  - override /market: factor
  - override /tree: sample
  - _self_

periods: 3
paths: 10
final_draws: 300
market: {_for_: factor, stocks: 10, kappa: 0.05, omega_max: 1.2, gamma: 0.2}
tree: {_for_: sample, branching: [25, 25, 25], shared: true}
cost: {_for_: proportional, rate: 0.0}
strategies:
  ROB: {penalty: 100, target: 1.11}
  STOCH: {penalty: 0, target: 1.11}
