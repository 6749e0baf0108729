# @package _global_
training:
  lr: 0.07
  decay_steps: ${trainer.max_steps}
trainer:
  max_steps: 800
  gradient_clip_val: 0.3
