# Gaussian entries with a mean of three standard deviations.
defaults:
  - flat

mean: 3.0
