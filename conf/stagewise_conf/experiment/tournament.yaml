# @package _global_
# The papers' models and simple rules on the same real data: the 12 US industries, or market.path.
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

n_jobs: -1
paths_per_tree: 40
cost: {_for_: proportional, rate: 0.002}
strategies:
  alm: {utility: log}
