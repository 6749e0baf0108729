# The structure of the shipped "fast" weights.
defaults:
  - paper

layers: 5
equalize: true
