# Your own matrix, which sets M and N. Name a variable in a file as problem.mat:A.
defaults:
  - flat

matrix: ""  # required: any file that recover reads
s: null  # synthetic signals get 5% non-zeros unless you say; data.signals replaces them
