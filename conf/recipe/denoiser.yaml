# @package _global_
training:
  lr: 0.003
  weight_decay: 0.1
  decay_steps: 3000
trainer:
  max_steps: 3000
  gradient_clip_val: 1.0
