defaults:
  - common
  - data: reference
  - model: paper
  - trainer: default
  - _self_
  - experiment: table
  - override hydra/help: evaluate
  - override hydra/job_logging: disabled

ckpt: null  # path: a checkpoint, or shipped weights: paper (the default, but for data=images or mimo), adaptive, robust, fast, anytime, images, mimo or detector
