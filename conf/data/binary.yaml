# Random entries of 0 and 1.
defaults:
  - flat

entries: binary
