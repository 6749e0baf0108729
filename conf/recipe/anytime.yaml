# @package _global_
# All layers count in the loss, and the noise is often misjudged. With more weight on the early
# layers, the late ones would stop correcting them, and hard problems would diverge.
range:
  share: 0.5
training:
  lr: 0.02
  layer_weight: 3.0
  noise_error: 2.0
