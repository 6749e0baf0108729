"""Photographs under block matrices and Fourier masks. Start with task.py."""
