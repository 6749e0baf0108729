# @package _global_
# How often a layer's last step turns the precision negative, over e.
defaults:
  - fraction

problems: 2000
evaluation:
  individual_budget: 100
study:
  _target_: unfolded_vamp.tasks.sparse.studies.parameter_curves.NegativePrecision
