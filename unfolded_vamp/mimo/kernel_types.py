"""The arguments of kernel.py, which can be built without importing Numba."""

from typing import NamedTuple

from unfolded_vamp.network.backends.kernel_types import Array


class Symbols(NamedTuple):
    """What an entry of the detector's search can be."""

    levels: Array  # (L,), real or complex
    labels: Array  # (L, bits)
    h: float  # ½, or 1 for complex levels


class Searched(NamedTuple):
    """The parts of `tree_search.Found`, with odds in place of their logarithms."""

    odds: Array
    precision: Array
    place: Array
    summary: Array
    best: Array
