# @package _global_
# Five layers start near their best, so small steps are enough.
training:
  lr: 0.02
