# Individual variances on the real form, for data=mimo. The prior follows data.qam.
defaults:
  - paper

layers: 10
variances: individual
damping: oNLE
clipping: matched
