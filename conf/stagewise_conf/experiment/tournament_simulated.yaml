# @package _global_
# The papers' models and simple rules on the same simulated market: three normal stocks.
defaults:
  - tournament
  - override /market: normal
  - _self_

market: {_for_: normal, riskless: 0.025}
