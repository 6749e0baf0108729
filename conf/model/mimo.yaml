# Individual variances on the real form, for data=mimo. The prior follows data.qam.
defaults:
  - paper

layers: 10
variances: individual
damping: oNLE
d: 0.15
e: 0.6  # training ends below 1, where the denoiser is slower to decide
clipping: matched
