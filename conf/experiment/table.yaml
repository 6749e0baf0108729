# @package _global_
# The paper's eight rows, the learned network and the equalised one.
study:
  name: table
