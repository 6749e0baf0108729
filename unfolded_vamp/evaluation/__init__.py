"""Monte-Carlo studies: the table, the grid search, curves and their baselines."""
