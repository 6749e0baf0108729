# A small U-Net as the prior of images under any operator, for data=images.
defaults:
  - paper

layers: 10
damping: oNLE
clipping: matched
frozen: e  # the denoiser's gains do its work
prior:
  _target_: unfolded_vamp.ImagePrior
  width: 32
  layers: ${model.layers}
