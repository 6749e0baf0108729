"""QAM symbols through a MIMO channel. Start with task.py."""
