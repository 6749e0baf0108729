# @package _global_
# The paper's figure of NMSE over e.
problems: 10000
study:
  name: fraction
  e: [0.5, 0.65, 0.8, 1.0, 1.3, 1.7, 2.2, 2.8, 3.5]
  dampings: [none, oNLE, oLE, cNLE]
