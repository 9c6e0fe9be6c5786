# @package _global_
# The 25 stocks, with true gross returns 10% lower.
defaults: [robust_factor_1, _self_]

misspecify: {scale: 0.9}
