# @package _global_
# Gülpınar, Rustem and Settergren's backtest against an equal benchmark, at 0.2% a purchase.
defaults:
  - /strategies@strategies.told_25: tree_mean_variance
  - /strategies@strategies.told_50: tree_mean_variance
  - /strategies@strategies.told_75: tree_mean_variance
  - /strategies@strategies.told_99: tree_mean_variance
  - /strategies@strategies.untold_25: tree_mean_variance
  - /strategies@strategies.untold_50: tree_mean_variance
  - /strategies@strategies.untold_75: tree_mean_variance
  - /strategies@strategies.untold_99: tree_mean_variance
  - /strategies@strategies.index: buy_and_hold
  - override /market: history
  - override /estimator: log_trend
  - override /tree: cluster
  - _self_

# The paper does not give its window, depth or branching.
tree: {_for_: cluster, branching: [4, 4]}
# It takes 0.2% out of the money spent, which is 0.002/0.998 of the amount bought.
cost: {_for_: proportional, buy: 0.002004008, sell: 0.0}
strategies:
  told_25: {risk_level: 0.25, noise_std: forecast}
  told_50: {risk_level: 0.50, noise_std: forecast}
  told_75: {risk_level: 0.75, noise_std: forecast}
  told_99: {risk_level: 0.99, noise_std: forecast}
  untold_25: {risk_level: 0.25, noise_std: forecast, told_cost: 0}
  untold_50: {risk_level: 0.50, noise_std: forecast, told_cost: 0}
  untold_75: {risk_level: 0.75, noise_std: forecast, told_cost: 0}
  untold_99: {risk_level: 0.99, noise_std: forecast, told_cost: 0}
