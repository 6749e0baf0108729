# @package _global_
# One set of weights for all links, so nearly every step draws another.
data:
  varied_share: 0.9
training:
  lr: 0.01
  signals: 64
  decay_steps: ${trainer.max_steps}
  validation_problems: 2048
trainer:
  max_steps: 5000
  val_check_interval: ${trainer.max_steps}  # one system cannot tell which network suits all best
  gradient_clip_val: 3.0
