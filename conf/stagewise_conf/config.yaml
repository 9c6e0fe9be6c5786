# Neutral defaults. `stagewise --help` lists the keys; their schemas are the plugins' dataclasses.
defaults:
  - settings
  - market: null
  - estimator: null
  - tree: null
  - cost: proportional
  - strategies: []
  - metrics: []
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    name: stagewise
    chdir: false
