"""The experiments of `evaluate.py`. Each is a `Study`."""
