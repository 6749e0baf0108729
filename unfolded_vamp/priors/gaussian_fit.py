"""The mean and covariance of example signals, and the Wiener filter that they give."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power, widened

MOST_ENTRIES = 4096  # per signal: the covariance then takes 134 MB
_LEAST_EXAMPLES = 5
_LEAST_SPREAD = 3e-3  # of the typical one. An entry that never varied in the examples still may
_SHRINKAGES = (1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)


class GaussianFit(NamedTuple):
    """x = mean + spread ⊙ (root u), for a white u. `root` is Hermitian."""

    mean: Tensor
    spread: Tensor
    root: Tensor

    @property
    def basis(self) -> Tensor:
        return self.spread[:, None] * self.root

    def wiener(self, A: Tensor, y: Tensor, noise_var: float) -> Tensor:
        """The best linear estimate from y (..., S, M), for A (..., M, N)."""
        A = widened(A)
        basis = self.basis.to(A)
        mean = self.mean.to(A)
        U, s, Vh = torch.linalg.svd(A @ basis, full_matrices=False)
        gain = s / (s.square() + noise_var).clamp_min(1e-300)
        centred = y - (A @ mean)[..., None, :]
        return (mean + (centred @ U.conj() * gain[..., None, :]) @ Vh.conj() @ basis.mT).to(y.dtype)


def as_examples(examples: Any) -> Tensor:
    """Example signals in rows, checked and in double precision."""
    examples = widened(as_tensor("examples", examples).detach())
    if examples.dim() != 2 or len(examples) < _LEAST_EXAMPLES:
        raise InputError(
            f"examples must hold {_LEAST_EXAMPLES} or more signals in rows, and has the shape "
            f"{tuple(examples.shape)}."
        )
    check_finite("examples", examples)
    if (examples == examples[0]).all():
        raise InputError("The examples are all the same: give signals that differ.")
    return examples


def spread_of(deviations: Tensor) -> Tensor:
    """Each entry's root mean square."""
    squares = power(deviations).mean(0)
    return (squares + _LEAST_SPREAD**2 * squares.mean()).sqrt()


def fit_gaussian(examples: Any) -> GaussianFit:
    """Few examples overstate the correlations, so those are shrunk as held-out examples suggest."""
    examples = as_examples(examples)
    if examples.shape[1] > MOST_ENTRIES:
        raise InputError(
            f"A covariance of {examples.shape[1]:,} entries is past the limit of {MOST_ENTRIES:,}: "
            "cut the signals into patches, or use model=mixture."
        )
    mean = examples.mean(0)
    spread = spread_of(examples - mean)
    standardized = (examples - mean) / spread
    held_out = torch.arange(len(examples)) % 5 == 0
    values, vectors = _eigen(standardized[~held_out])
    seen = power(standardized[held_out] @ vectors.conj()).mean(0)

    def cost(shrinkage: float) -> float:
        variances = values.lerp(torch.ones_like(values), shrinkage)
        return float((variances.log() + seen / variances).sum())

    shrinkage = min(_SHRINKAGES, key=cost)
    values, vectors = _eigen(standardized)
    deviations = values.lerp(torch.ones_like(values), shrinkage).sqrt()
    return GaussianFit(mean, spread, (vectors * deviations) @ vectors.mH)


def _eigen(rows: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(rows.mT @ rows.conj() / len(rows))
    return values.clamp_min(0), vectors
