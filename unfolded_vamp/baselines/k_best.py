"""Detection by breadth-first tree search (Guo and Nilsson, 2006).

It is the search of our own detector with no layer before it, and so sorted, regularised as for
MMSE, free of that regulariser's bias, and compiled.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power, widened
from unfolded_vamp.linalg.real_form import joined
from unfolded_vamp.network.backends.search import searched
from unfolded_vamp.priors.constellation import alphabet_of
from unfolded_vamp.priors.guided_search import GuidedSearch

_LEAST_NOISE = 1e-7  # of the power of y, which keeps a singular channel invertible


def k_best(A: Tensor, y: Tensor, noise_var: float, symbols: Any, K: int = 256) -> Tensor:
    """The best of K paths, for `symbols` from `Discrete.qam`."""
    deviation = max(noise_var, _LEAST_NOISE * float(power(y).mean())) ** 0.5
    H = widened(A).repeat_interleave(y.shape[1], 0) / deviation
    points = tuple(symbols.values)
    found = searched(None, _search(points, K), H, widened(y).flatten(0, 1) / deviation, False)
    return joined(found.best).view(*y.shape[:2], -1) * alphabet_of(points).unit


@lru_cache(maxsize=8)
def _search(points: tuple[complex, ...], paths: int) -> GuidedSearch:
    with torch.random.fork_rng(devices=[]):  # its weights play no part
        return GuidedSearch(points, paths)
