# @package _global_
# The three stocks, with bands of half a standard deviation (Table 2).
defaults: [robust_normal_2, _self_]

strategies:
  MPR1: {band: 0.5}
