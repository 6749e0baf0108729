# @package _global_
# Most steps have a varied problem.
range:
  share: 0.7
training:
  lr: 0.03
