# @package _global_
# Pınar's downside risk over two periods, at a cost of 1% (Table 2).
defaults: [downside_1, _self_]

cost: {_for_: proportional, rate: 0.01}
