# @package _global_
# Calafiore's two asset classes and cash over four years (§6.1); task=frontier gives Figure 6.1.
defaults:
  - /strategies@strategies.open_loop: affine
  - override /strategies: [affine]
  - override /market: normal
  - _self_

periods: 4
market:
  _for_: normal
  assets: [equity, bonds]
  mean:
    - [0.07, 0.0350]
    - [0.08, 0.0350]
    - [0.09, 0.0375]
    - [0.09, 0.0375]
  covariance:
    - [[0.010, -0.00080], [-0.00080, 0.00160]]
    - [[0.011, -0.00088], [-0.00088, 0.00176]]
    - [[0.012, -0.00096], [-0.00096, 0.00192]]
    - [[0.013, -0.00104], [-0.00104, 0.00208]]
cost: {_for_: proportional, rate: 0.002}
strategies:
  affine: {target: 1.2, depth: 1}
  open_loop: {target: "${strategies.affine.target}", depth: 0}
