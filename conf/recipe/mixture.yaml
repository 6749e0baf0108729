# @package _global_
training:
  lr: 0.03
  decay_steps: 1000
  validation_problems: 2048
trainer:
  max_steps: 1000
  gradient_clip_val: 1.0
