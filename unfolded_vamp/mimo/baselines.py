"""The detectors to compare with: expectation propagation, LMMSE and K-best search.

Expectation propagation is that of Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz (2014).
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import joined, power, real_measurements, widened
from unfolded_vamp.mimo.compiled import searched
from unfolded_vamp.mimo.constellation import alphabet_of, real_channel
from unfolded_vamp.mimo.guided_search import GuidedSearch
from unfolded_vamp.operators.matrix import Dense

_LEAST_NOISE = 1e-9  # of a column's energy, which keeps a singular channel invertible
_LEAST_VARIANCE = 5e-7  # as in Céspedes et al.
_LEAST_PRECISION = 1e-9  # of a cavity, which rounding could turn negative
_LEAST_SEARCH_NOISE = 1e-7  # of the power of y, which keeps a singular channel invertible


def expectation_propagation(
    A: Tensor, y: Tensor, noise_var: float, symbols: Any, damping: float, iterations: int = 10
) -> Tensor:
    """The decided `symbols`, which are those of `Discrete.qam`."""
    gram, matched = _normal_equations(A, y, noise_var)
    levels = gram.new_tensor(symbols.at_layer(0).values)[:, None, None]
    identity = torch.eye(gram.shape[-1]).to(gram)
    natural = torch.zeros_like(matched)
    precision = natural + 1 / levels.square().mean()
    for _ in range(iterations):
        factor = torch.linalg.cholesky_ex(gram + precision.diag_embed()).L
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        variance = root.square().sum(1)
        mean = (root.mT @ (root @ (matched + natural)[..., None]))[..., 0]
        cavity_precision = (1 / variance - precision).clamp_min(_LEAST_PRECISION)
        cavity_natural = mean / variance - natural

        logits = levels * cavity_natural - levels.square() / 2 * cavity_precision
        weights = logits.softmax(0)
        mean = (weights * levels).sum(0)
        variance = (weights * (levels - mean).square()).sum(0).clamp_min(_LEAST_VARIANCE)
        # An entry whose precision would turn negative keeps its message.
        step = damping * (1 / variance > cavity_precision).to(mean)
        natural = natural.lerp(mean / variance - cavity_natural, step)
        precision = precision.lerp(1 / variance - cavity_precision, step)
    return joined(levels.flatten()[logits.argmax(0)]).view(*y.shape[:2], -1)


def unbiased_lmmse(A: Tensor, y: Tensor, noise_var: float, symbols: Any) -> Tensor:
    """It is the first iteration."""
    return expectation_propagation(A, y, noise_var, symbols, 1.0, iterations=1)


def _normal_equations(A: Tensor, y: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
    """Hᵀ H / σn² and Hᵀ y / σn² of the real form, with a row for each of the K S vectors."""
    H = widened(real_channel(Dense(A)).entries)
    y, noise_var = real_measurements(y, noise_var)
    gram = H.mT @ H
    noise_var = max(noise_var, _LEAST_NOISE * float(gram.diagonal(0, 1, 2).mean()))
    if y.shape[1] > 1:
        gram = gram.repeat_interleave(y.shape[1], 0)
    return gram / noise_var, (y.to(H) @ H).flatten(0, 1) / noise_var


# Detection by breadth-first tree search (Guo and Nilsson, 2006).
#
# It is the search of our own detector with no layer before it, and so sorted, regularised as for
# MMSE, free of that regulariser's bias, and compiled.


def k_best(A: Tensor, y: Tensor, noise_var: float, symbols: Any, K: int = 256) -> Tensor:
    """The best of K paths, for `symbols` from `Discrete.qam`."""
    deviation = max(noise_var, _LEAST_SEARCH_NOISE * float(power(y).mean())) ** 0.5
    H = widened(A).repeat_interleave(y.shape[1], 0) / deviation
    points = tuple(symbols.values)
    found = searched(None, _search(points, K), H, widened(y).flatten(0, 1) / deviation, False)
    return joined(found.best).view(*y.shape[:2], -1) * alphabet_of(points).unit


@lru_cache(maxsize=8)
def _search(points: tuple[complex, ...], paths: int) -> GuidedSearch:
    with torch.random.fork_rng(devices=[]):  # its weights play no part
        return GuidedSearch(points, paths)
