# @package _global_
# The three stocks, with the same means in every period (Table 2).
defaults: [robust_normal_2, _self_]

market:
  mean: [0.08, 0.09, 0.12]
