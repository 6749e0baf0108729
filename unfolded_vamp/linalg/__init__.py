"""Numerical routines. They know a matrix by its two products, and nothing of users."""
