# @package _global_
# The 25 stocks, with means that change by period. The paper's are unpublished; these are ours.
defaults: [robust_factor_1, _self_]

market:
  drift:
    - [0.10, 0.10, 0.10]
    - [0.14, 0.10, 0.06]
    - [0.06, 0.14, 0.10]
    - [0.10, 0.06, 0.14]
    - [0.14, 0.06, 0.10]
