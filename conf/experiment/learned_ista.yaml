# @package _global_
# FISTA, AMP, LISTA and ALISTA beside VAMP on the 250 x 500 benchmark. This is the quick setting.
defaults:
  - override /data: benchmark

problems: 1000
evaluation:
  tuning_problems: 100
study:
  name: learned_ista
  layers: 16
  steps: 150        # of training, for the methods with few parameters
  lista_steps: 500  # for its 375,000
  cases:
    noiseless: {snr_db: null, noise_var: 0.0}
    40 dB: {}
    condition number 15: {condition_number: 15}
    condition number 100: {condition_number: 100}
