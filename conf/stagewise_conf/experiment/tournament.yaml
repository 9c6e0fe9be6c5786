# @package _global_
# Every strategy family on the 12 US industries; market=normal or market=factor races them there.
defaults:
  - override /market: history
  - override /tree: moment_match
  - override /strategies:
      - equal_weight
      - buy_and_hold
      - mean_variance
      - nominal
      - robust_cumulative
      - affine
      - tree_mean_variance
      - tree_downside
      - tree_cvar
      - alm
  - _self_
