"""The matrix A: its products, its column norms and the LMMSE estimate."""
