"""Published methods to compare with, for sparse signals.

All are called as `method(A, y, noise_var, ...)`, like a network, with A of the shape (K, M, N) and
y of the shape (K, S, M). Further arguments are the method's own settings. FISTA, AMP, LISTA and
ALISTA are layers, and are called through an `UnfoldedVAMP`.
"""
