# The structure of the shipped "fast" weights.
defaults:
  - paper

layers: 4
equalize: true
