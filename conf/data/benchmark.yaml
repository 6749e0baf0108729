# The common benchmark of the learned-ISTA and learned-VAMP literature.
defaults:
  - flat

N: 500
M: 250
s: 50
exact_support: false
snr_db: 40
matrix_seed: 0
