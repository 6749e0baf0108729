"""The measurement matrix A, in every form that users pass."""
