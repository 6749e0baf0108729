"""Files that outlive a run: atomic writes, checkpoints and the shipped weights."""
