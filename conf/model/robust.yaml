# The structure of the shipped "robust" weights. recipe/robust.yaml has their training.
defaults:
  - paper

equalize: true
