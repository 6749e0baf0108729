"""The task `images`: training and evaluation on random instruments. Start at task.py."""
