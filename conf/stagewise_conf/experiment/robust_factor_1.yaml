# @package _global_
# Bertsimas and Pachamanova's 25 lognormal stocks (Tables 4 to 6).
defaults:
  - /strategies@strategies.SPMV: mean_variance
  - /strategies@strategies.SPR: robust_single
  - /strategies@strategies.MPR1: robust_bands
  - /strategies@strategies.MPR2: robust_cumulative
  - /strategies@strategies.MPN: nominal
  - override /market: factor
  - _self_

market: {_for_: factor, risk_index: 0.3704}
cost: {_for_: proportional, rate: 0.01}
strategies:
  SPMV: {risk_aversion: 0.2, cost_aware: false}
  SPR: {delta: 0.1, d: "${strategies.MPR2.d}"}
  MPR1: {delta: 0.1, d: "${strategies.MPR2.d}", band: 0.0}
  MPR2: {delta: 0.1}
