"""Recover a batch with adaptive damping, after estimating whatever parameters are missing."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.parameters import Fit, fit_parameters
from unfolded_vamp.recovery.solve import Solution
from unfolded_vamp.recovery.twins import admit_twins

# The parameters come from at least so many signals and entries of x, but not from far more entries.
_LEAST_SIGNALS = 64
_LEAST_ENTRIES = 2**15
_MOST_ENTRIES = 2**21


class Outcome(NamedTuple):
    """The posterior (B, S, N), whether each signal converged (B, S), and the parameters used."""

    posterior: Posterior
    converged: Tensor
    noise_var: float
    prior: Prior


def fit_to_sample(
    matrices: Sequence[Operator], y: Tensor, N: int, noise_var: float | None, prior: Prior | None
) -> Fit:
    """Estimate from a small batch whole, or from a sample that spans a large one's energies."""
    B, S, M = y.shape
    energies = energy(y).flatten()
    order = energies.argsort(stable=True)
    if energies.any():
        order = order[energies[order] > 0]  # y = 0 says nothing about noise
    size = min(len(order), max(1, _LEAST_ENTRIES // N, min(_LEAST_SIGNALS, _MOST_ENTRIES // N)))
    chosen = torch.zeros_like(energies, dtype=torch.bool)
    chosen[order[((torch.arange(size) + 0.5) * (len(order) / size)).long()]] = True
    samples = [
        (A, signals[picks][None])
        for A, signals, picks in zip(matrices, y, chosen.view(B, S), strict=True)
        if picks.any()
    ]
    y_power = float(energies[order].mean()) / M
    return fit_parameters(samples, y_power or 1.0, (M, N), noise_var, prior)


def recover_adaptively(
    matrices: Sequence[Operator],
    y: Tensor,
    N: int,
    noise_var: float | None,
    prior: Prior | None,
    single: bool,
) -> Outcome:
    """For B matrices, and y (B, S, M) that came in `single` precision."""
    fit = fit_to_sample(matrices, y, N, noise_var, prior)
    B, S, _ = y.shape
    whole = Posterior(y.new_empty(B, S, N), y.real.new_empty(B, S, N), y.real.new_empty(B, S, N))
    converged = torch.empty(B, S, dtype=torch.bool, device=y.device)
    sampled_all = sum(iteration.y.shape[1] for iteration in fit.iterations) == B * S
    for b, A in enumerate(matrices):
        solution = Solution(A, y[b][None], fit.assumed, Posterior(*(part[b] for part in whole)))
        solution.solve(fit.iterations[b] if sampled_all else None, single)
        converged[b] = solution.converged
        if A.dense is not None:
            admit_twins(A.dense.stack[0], solution.posterior)
    return Outcome(whole, converged, fit.assumed.noise_var, fit.assumed.prior)
