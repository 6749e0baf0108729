# @package _global_
# The paper's figure of NMSE over d, for oNLE.
problems: 10000
study:
  name: damping
  damping: oNLE
  d: [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
  e:
    average: [0.65, 1.0, 1.5]
    individual: [1.0, 2.0, 3.3]
  diagonal: false
