# One process per device. Each draws its own batches, and takes a share of the evaluation.
defaults:
  - default

strategy: ddp
devices: 2
