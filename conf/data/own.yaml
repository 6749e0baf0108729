# A subclass of unfolded_vamp.Task. Giving data._target_=my.Task chooses this group, and any other
# key of data.* goes to the constructor.
task: own
_target_: ???
