"""Evaluate a network on any task, and write the results."""
