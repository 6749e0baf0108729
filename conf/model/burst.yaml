# The start of the shipped "paper" weights: the best of some 40 training runs on validation problems.
# Its burst of large e in the middle is a better optimum than most runs from the paper's pair find.
defaults:
  - paper

d: [0.22, 0.28, 0.32, 0.36, 0.11, 0.01, 0.61, 0.92, 0.49, 0.26, 0.23, 0.04, 0.32, 0.19, 0.52, 0.34, 0.41, 0.37, 0.16, 0.53]
e: [2.0, 0.72, 0.72, 0.49, 2.3, 0.086, 0.65, 1.0, 2.2, 10, 11, 0.21, 0.53, 0.5, 0.52, 0.56, 0.76, 0.72, 1.5, 1.5]
