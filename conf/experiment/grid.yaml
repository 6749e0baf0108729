# @package _global_
# The best fixed (d, e) for each damping and kind of variance, with heat maps.
problems: 3000
evaluation:
  individual_budget: 160
study:
  name: grid
  variances: [average, individual]
  dampings: [none, oNLE, oLE, cNLE]
  refinements: 3
