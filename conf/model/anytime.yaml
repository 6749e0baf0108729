# The structure of the shipped "anytime" weights. recipe/anytime.yaml has their training.
defaults:
  - paper

equalize: true
d: 0.6  # the best pair for the paper's problem has e above 1, and diverges on much of the range
e: 0.75
