# @package _global_
# The 25 stocks, with normal returns of the same moments.
defaults: [robust_factor_1, _self_]

misspecify: {normal: true}
