# @package _global_
# Success over M/N and s/M, for VAMP and for Lasso, with the boundary that state evolution predicts.
defaults:
  - override /data: flat

problems: 20  # per cell
data:
  N: 200
  snr_db: 60
study:
  name: phase_transition
  sampling: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]  # M / N
  loads: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]     # s / M
  layers: 100
  success_db: -30  # the relative error below which a problem is solved
