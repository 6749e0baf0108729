# A small neural network as the prior. It starts as the Wiener filter of the training signals.
defaults:
  - paper

layers: 4
damping: oNLE  # which, unlike cNLE, leaves that start as it is
d: 0.9
e: 1.0
clipping: matched
prior:
  _target_: unfolded_vamp.LearnedDenoiser
  width: 384
  network: null  # or a _target_ that names your own torch.nn.Module
