# @package _global_
# NMSE over the noise level.
problems: 4000
evaluation:
  yardsticks: [told_support]
study:
  name: noise
  noise_db: [10, 13, 17, 20, 25, 30, 35, 40]
