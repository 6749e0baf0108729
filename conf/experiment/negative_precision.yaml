# @package _global_
# How often a layer's last step turns the precision negative, over e.
defaults:
  - fraction

problems: 2000
evaluation:
  individual_budget: 100
study:
  name: negative_precision
