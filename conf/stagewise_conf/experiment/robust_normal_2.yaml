# @package _global_
# Bertsimas and Pachamanova's three stocks, with means that change by period (Table 2).
defaults:
  - /strategies@strategies.SPMV: mean_variance
  - /strategies@strategies.SPR: robust_single
  - /strategies@strategies.MPR1: robust_bands
  - /strategies@strategies.MPR2: robust_cumulative
  - /strategies@strategies.MPN: nominal
  - override /market: normal
  - _self_

market:
  _for_: normal
  mean:
    - [0.080, 0.090, 0.120]
    - [0.075, 0.080, 0.110]
    - [0.080, 0.100, 0.070]
    - [0.080, 0.110, 0.090]
    - [0.080, 0.105, 0.110]
  covariance:
    - [0.0225, 0.015, 0.0231]
    - [0.015, 0.04, -0.0088]
    - [0.0231, -0.0088, 0.0484]
  riskless: 0.025
cost: {_for_: proportional, rate: 0.01}
strategies:
  SPMV: {risk_aversion: 0.531, cost_aware: false}
  SPR: {delta: 0.3, d: "${strategies.MPR2.d}"}
  MPR1: {delta: 0.3, d: "${strategies.MPR2.d}", band: 0.0}
  MPR2: {delta: 0.3}
