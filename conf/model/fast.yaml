# The structure of the shipped "fast" weights. recipe/fast.yaml has their training.
defaults:
  - paper

layers: 5
equalize: true
