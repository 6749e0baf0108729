# Circular Gaussian matrix, signal and noise.
defaults:
  - flat

complex: true
