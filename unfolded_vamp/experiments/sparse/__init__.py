"""Sparse signals, as in the paper or with a user's matrix and examples. Start with task.py."""
