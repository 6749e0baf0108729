# @package _global_
# NMSE after each layer.
problems: 4000
evaluation:
  individual_budget: 4000
study:
  _target_: unfolded_vamp.evaluation.problem_curves.OverDepth
