# @package _global_
# NMSE over the noise level.
problems: 4000
evaluation:
  yardsticks: [told_support]
study:
  _target_: unfolded_vamp.tasks.sparse.studies.problem_curves.OverNoise
  noise_db: [10, 13, 17, 20, 25, 30, 35, 40]
