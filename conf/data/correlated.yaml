# Neighbouring columns resemble each other.
defaults:
  - flat

correlation: 0.9
