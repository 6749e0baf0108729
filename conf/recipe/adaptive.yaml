# @package _global_
# It fine-tunes the shipped controller. A large matrix gets fewer steps, unless you give them.
training:
  lr: 0.008
  decay_steps: ${trainer.max_steps}
  layer_weight: 0.2
  weight_decay: 0.01
trainer:
  max_steps: 300
  gradient_clip_val: 1.0
