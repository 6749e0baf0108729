defaults:
  - common
  - data: reference
  - model: paper
  - trainer: default
  - _self_
  - experiment: table
  - override hydra/help: evaluate
  - override hydra/job_logging: disabled

ckpt: null  # a checkpoint, or the name of shipped weights: paper (the default), fast or anytime
