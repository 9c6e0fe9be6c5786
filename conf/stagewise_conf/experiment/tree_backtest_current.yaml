# @package _global_
# Gülpınar, Rustem and Settergren's backtest against the current portfolio, at 0.5% a purchase.
defaults: [tree_backtest_equal, _self_]

cost: {_for_: proportional, buy: 0.005025126}
strategies:
  told_25: {benchmark: current}
  told_50: {benchmark: current}
  told_75: {benchmark: current}
  told_99: {benchmark: current}
  untold_25: {benchmark: current}
  untold_50: {benchmark: current}
  untold_75: {benchmark: current}
  untold_99: {benchmark: current}
