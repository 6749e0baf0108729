# @package _global_
# The paper's eight rows, the learned network and the equalised one.
study:
  _target_: unfolded_vamp.tasks.sparse.studies.table.Table
