"""Limits on size, checked before anything is allocated."""

import math
from collections.abc import Sequence

from unfolded_vamp.core.errors import InputError

MAX_ENTRIES = 2**29  # of any one array: 4 GiB in float64
MAX_DECOMPOSED = 20_000  # the smaller side of a dense matrix
MAX_INDIVIDUAL = 10_000  # N, with individual variances
MAX_TEXT_BYTES = 2**30  # of a table as text or XML, unpacked
MAX_LAYERS = 10_000
DECIBELS = {"at_least": -100.0, "at_most": 300.0}  # of an SNR. Rounding hides any weaker noise

_OPERATORS = "use an operator (a sparse matrix, a LinearOperator or a subclass of Operator)"


def check_entries(name: str, shape: Sequence[int], remedy: str | None = None) -> None:
    """Refuse an array with more than MAX_ENTRIES entries."""
    if math.prod(shape) > MAX_ENTRIES:
        size = " x ".join(f"{side:,}" for side in shape)
        remedy = remedy or f"Split a batch of signals into parts; for a large matrix, {_OPERATORS}"
        raise InputError(
            f"{name} is {size} ({math.prod(shape) * 8 / 1e9:,.0f} GB in float64), past the limit "
            f"of {MAX_ENTRIES:,} entries. {remedy}."
        )


def check_dense(M: int, N: int) -> None:
    """Refuse a dense matrix that is too large to hold or to decompose."""
    check_entries("A", (M, N), f"For a problem of this size, {_OPERATORS}")
    if min(M, N) > MAX_DECOMPOSED:
        raise InputError(
            f"A is {M:,} x {N:,}, and the limit for its smaller side is {MAX_DECOMPOSED:,}. "
            f"For a problem of this size, {_OPERATORS}."
        )


def check_individual(N: int) -> None:
    """Refuse individual variances where the N x N factorisation is out of reach."""
    if N > MAX_INDIVIDUAL:
        raise InputError(
            f"Individual variances factorise an N x N matrix per signal and layer; N = {N:,} is "
            f"past the limit of {MAX_INDIVIDUAL:,}. Use variances=average with equalize=true."
        )
