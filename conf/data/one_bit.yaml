# Only the signs of 200 measurements. They show no scale, so each signal is given the same norm.
defaults:
  - flat

N: 128
M: 200
s: 4
snr_db: 26
likelihood:
  _target_: unfolded_vamp.Quantized
  thresholds: [0.0]
