# @package _global_
# The training of the shipped controller, from its first weights.
training:
  lr: 0.006
  matrices: 2
trainer:
  max_steps: 6000
  val_check_interval: 600  # each validation takes as long as 50 steps
