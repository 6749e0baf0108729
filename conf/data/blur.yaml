# Spikes under a Gaussian blur. Here the schedule of d and e matters most.
defaults:
  - flat

N: 64
M: 64
s: 3
blur: 1.5
matrix_seed: 0  # there is only one such matrix
