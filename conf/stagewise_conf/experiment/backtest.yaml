# @package _global_
# Walk forward through a file of prices or returns; with no market.path, 12 US industries.
defaults:
  - override /market: history
  - override /estimator: sample
  - override /strategies: [equal_weight, buy_and_hold, mean_variance]
  - _self_

# Every row, with a warning if the rows are days.
rebalance: null
cost: {_for_: proportional, rate: 0.002}
