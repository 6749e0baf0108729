"""MIMO detection: QAM symbols x through a channel H. Nothing outside of cli/ imports this folder.

Start at detector.py. Its prior is guided_search.py, and its training and table are task.py.
"""
