# @package _global_
# NMSE after each layer.
problems: 4000
evaluation:
  individual_budget: 4000
study:
  name: depth
