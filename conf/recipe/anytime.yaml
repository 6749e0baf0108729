# @package _global_
# Every layer counts alike in the loss, and the noise is often misjudged.
training:
  lr: 0.02
  layer_weight: 19.0
  guided_steps: 0
  noise_error: 2.0
