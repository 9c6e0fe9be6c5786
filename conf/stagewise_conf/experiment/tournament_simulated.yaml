# @package _global_
# Every strategy family on the same simulated market: three normal stocks.
defaults:
  - tournament
  - override /market: normal
  - _self_

market: {_for_: normal, riskless: 0.025}
