# @package _global_
# The classic strategies on daily prices: a year's estimates, and monthly trades at 0.1%.
defaults:
  - override /market: history
  - override /estimator: sample
  - override /strategies: [equal_weight, min_variance, risk_parity, hrp, momentum]
  - _self_

rebalance: monthly
estimator: {window: 252}
cost: {_for_: proportional, rate: 0.001}
