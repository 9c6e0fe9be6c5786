# @package _global_
# A fund of 100 pays out 90 over three years: two utilities against equal weights and cash.
defaults:
  - /strategies@strategies.alm: alm
  - /strategies@strategies.alm_log: alm
  - /strategies@strategies.equal_weight: equal_weight
  - /strategies@strategies.cash: cash
  - override /market: normal
  - override /tree: moment_match
  - _self_

periods: 3
paths: 200
paths_per_tree: 10
wealth: 100
liabilities: [20, 30, 40]
market:
  _for_: normal
  assets: [stocks, property, bonds]
  mean: [0.08, 0.06, 0.035]
  covariance:
    - [0.0289, 0.0102, 0.0017]
    - [0.0102, 0.0144, 0.0012]
    - [0.0017, 0.0012, 0.0025]
  riskless: 0.02
tree: {_for_: moment_match, branching: [10, 6, 6]}
cost: {_for_: proportional, rate: 0.005}
strategies:
  alm: {goal: 15}
  alm_log: {utility: log}
