"""The arguments of the compiled kernel, which can be built without importing Numba."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray
NONE, ONLE, OLE, CNLE = range(4)  # as in layer.DAMPINGS
PAPER, MATCHED, GUARDED = range(3)  # as in layer.CLIPPINGS
# The rows of the kernel's state: five beliefs, and the posterior.
TO_LINEAR, SIGNAL, CHANNEL, TO_PRIOR, FRESH, MEAN, VARIANCE, SUPPORT = range(8)
BLAS_FROM = (4, 2**20)  # signals or entries of A. Below both, plain loops are faster


class Spectral(NamedTuple):
    """A Aᵀ = U diag(w) Uᵀ and B = Uᵀ A."""

    U: Array
    w: Array
    B: Array


class Mixture(NamedTuple):
    """A spike, which comes first, and Gaussians: for all, for each layer, or for each signal."""

    weights: Array  # (priors, components, 1 or N)
    variances: Array  # (priors, components)
    squares: Array  # (1 or S, 1 or N), which multiply the variances
    nonnegative: bool
    parts: int = 1  # of each entry. A complex problem is passed in its real form, with two


class Finding(NamedTuple):
    """What `OwnUnits` needs. With an `expected` power of 0, the prior stands for every signal."""

    expected: float  # of one entry of A x, under the prior
    has_guess: bool


class Check(NamedTuple):
    """What the check in residual_check.py needs beside the signals."""

    A: Array  # as the user gave it
    chi_square_bound: float
    leeway: float


class Learning(NamedTuple):
    """What EM estimates. An empty array leaves its part as it is."""

    least_noise: Array
    sizes: Array  # of each signal's unit of y, squared
    shared: bool
    fits_slab: bool
    grid: Array
    slabs: Array  # (S, len(grid))


class Rules(NamedTuple):
    """The schedule, and the constants that em_vamp.py explains."""

    d: float
    e: float
    overrelaxation: float
    quorum: float
    max_iter: int
    tol: float
    least_d: float
    shrink: float
    grow: float
    em_share: float
    steady: float
    at_rest: float
    pace: float
    outlying: float
    seed: float


class Around(NamedTuple):
    """A `Neighbourhood` of one matrix.

    Attributes:
        adjoint: of `columns`, and `transposed` its transpose.
        onto: the conjugate of U, which has no rows unless the matrix is tall.
        graphs: (2, N, N), each transposed.
    """

    columns: Array
    adjoint: Array
    transposed: Array
    onto: Array
    norms: Array
    graphs: Array
    crowding: Array
    clusters: Array
    closeness: Array


class Weights(NamedTuple):
    """The matrices of a `Controller`, and its biases, in single precision."""

    of_entry: Array
    of_group: Array
    of_column: Array
    pool: Array
    mix: Array
    gate: Array
    to_entry: Array
    to_group: Array
    review: Array
    to_doubt: Array
    of_entry_bias: Array
    pool_bias: Array
    gate_bias: Array
    to_entry_bias: Array
    to_group_bias: Array
    review_bias: Array
    to_doubt_bias: Array


class Known(NamedTuple):
    """What the controlled layers are told. Without a prior, `rho` is where they start."""

    rho: Array  # (N,)
    variance: Array  # (N,)
    has_prior: bool
    estimates_noise: bool
    layers: int
    chi_square_bound: float


class Groups(NamedTuple):
    """The results for G groups of L snapshots."""

    mean: Array  # (G, L, N)
    variance: Array  # (G, L, N)
    support: Array  # (G, L, N)
    sound: Array  # (G, L), which is `explains_y`
    noise_var: Array  # (G,), as given or as estimated
    is_crowded: Array  # (G,)
