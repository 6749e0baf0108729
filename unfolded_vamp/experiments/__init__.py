"""Problems to train and to test on, the baselines, and the evaluation. Start at task.py."""
