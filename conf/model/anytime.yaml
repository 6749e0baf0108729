# The structure of the shipped "anytime" weights. recipe/anytime.yaml has their training.
defaults:
  - paper

equalize: true
