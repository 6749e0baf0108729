# Singular values that fall geometrically.
defaults:
  - flat

condition_number: 1000
