# @package _global_
# As robust_normal_3, but true means are half a standard deviation lower (Table 2).
defaults: [robust_normal_3, _self_]

misspecify: {shift: -0.5}
