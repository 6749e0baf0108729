# A trainable scale mixture in each layer, which starts as EM's fit to the training signals.
defaults:
  - paper

layers: 8
damping: oNLE
d: 0.5  # far from Gaussian matrices, undamped layers would start out diverged
e: 1.0
clipping: matched
prior:
  _target_: unfolded_vamp.LayeredMixture
