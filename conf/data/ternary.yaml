# Entries from {-1, 0, 1}.
defaults:
  - flat

snr_db: 10
prior:
  _target_: unfolded_vamp.Discrete
  values: [-1, 0, 1]
  probabilities: [0.05, 0.9, 0.05]
