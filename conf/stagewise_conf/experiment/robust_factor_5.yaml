# @package _global_
# As robust_factor_4, with true gross returns 10% lower and bands of half a standard deviation.
defaults: [robust_factor_4, _self_]

misspecify: {scale: 0.9}
strategies:
  MPR1: {band: 0.5}
