# @package _global_
# Pınar's trade-off of simulated mean and spread, for penalties 1 to 8 (Figure 1).
defaults:
  - /strategies@strategies.ROB: tree_downside
  - override /market: factor
  - override /tree: sample
  - _self_

task: frontier
frontier: {simulate: true, values: [1, 2, 3, 4, 5, 6, 7, 8]}
periods: 2
paths: 50
final_draws: 100
market: {_for_: factor, stocks: 20, kappa: 0.05, omega_max: 1.2, gamma: 0.33}
tree: {_for_: sample, branching: [60, 60], shared: true}
cost: {_for_: proportional, rate: 0.0}
strategies:
  ROB: {target: 1.11}
