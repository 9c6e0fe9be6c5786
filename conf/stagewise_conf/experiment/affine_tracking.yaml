# @package _global_
# Beat an index by 0.5% in 12 sliding periods, against a one-period tracker (Calafiore, §6.2).
# The paper's data are private. With no market.path, one US industry stands in for the index.
defaults:
  - /strategies@strategies.single_period: affine
  - override /strategies: [affine]
  - override /market: history
  - override /estimator: sample
  - _self_

benchmark: Manuf
estimator: {_for_: sample, window: 36}
constraints: {max_weight: 0.6, max_cash: 0.15}
verdict: {metric: tracking_error}
strategies:
  affine: {horizon: 12, excess_target: 0.005}
  single_period: {horizon: 1, excess_target: 0.000417}
