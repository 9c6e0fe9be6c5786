# @package _global_
# As robust_factor_2, with bands of half a standard deviation.
defaults: [robust_factor_2, _self_]

strategies:
  MPR1: {band: 0.5}
