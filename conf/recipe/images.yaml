# @package _global_
# The quick setting. For better weights, raise trainer.max_steps and lower training.lr.
problems: 4  # test images
evaluation:
  image_side: 264
training:
  lr: 0.006
  weight_decay: 0.05
  decay_steps: ${trainer.max_steps}
trainer:
  max_steps: 800
  gradient_clip_val: 1.0
