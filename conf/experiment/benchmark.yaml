# @package _global_
# Ten equalised layers on the 250 x 500 benchmark, beside the oracle that knows the support.
defaults:
  - override /data: benchmark

problems: 5000
evaluation:
  yardsticks: [told_support]
study:
  name: benchmark
  layers: 10
  condition_numbers: [null, 15, 100]
