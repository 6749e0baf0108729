# Gaussian columns of equal power at 30 dB, scored without the top-s step. The other families start here.
defaults:
  - reference

noise_var: null
snr_db: 30
power_profile: 1.0
top_s: false
