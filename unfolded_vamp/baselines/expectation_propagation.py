"""Detection by expectation propagation (Céspedes, Olmos, Sánchez-Fernández, Pérez-Cruz, 2014)."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.baselines.detection import decided, levels_of, normal_equations

_LEAST_VARIANCE = 5e-7  # as in Céspedes et al.
_LEAST_PRECISION = 1e-9  # of a cavity, which rounding could turn negative


def expectation_propagation(
    A: Tensor, y: Tensor, noise_var: float, symbols: Any, damping: float, iterations: int = 10
) -> Tensor:
    """The decided `symbols`, which are those of `Discrete.qam`."""
    gram, matched = normal_equations(A, y, noise_var)
    levels = levels_of(symbols, gram)[:, None, None]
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
    return decided(levels.flatten()[logits.argmax(0)], y)


def unbiased_lmmse(A: Tensor, y: Tensor, noise_var: float, symbols: Any) -> Tensor:
    """It is the first iteration."""
    return expectation_propagation(A, y, noise_var, symbols, 1.0, iterations=1)
