"""VAMP's error, predicted before anything is measured (Rangan, Schniter and Fletcher)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import DENOISER_PRECISION_BOUNDS, Belief
from unfolded_vamp.core.checks import check_count, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.priors.network_prior import working_copy

_ENTRIES = 2**20  # drawn from the prior. With 1% of non-zeros they give each error to 0.1 dB
_CHUNK_ENTRIES = 2**14  # which stay in cache
_AT_REST = 1e-4  # the relative change per layer at a fixed point


@torch.no_grad()
def state_evolution(A: Any, prior: Prior, noise_var: float, layers: int = 20) -> np.ndarray:
    """The predicted mean of |x̂ − x|² per entry, after each layer of plain VAMP (d = e = 1).

    It depends on A through the singular values alone, and holds for large matrices whose right
    singular vectors are random.

    Args:
        A: one matrix, in any form that `as_operator` takes.
        prior: of the signal and of the network. It must be able to `sample`.
        noise_var: the variance of n.
        layers: how many errors to return.
    """
    check_prior(prior)
    noise_var = check_number("noise_var", noise_var, at_least=0)
    check_count("layers", layers, at_most=MAX_LAYERS)
    operator = as_operator(A)
    if len(operator.shape) != 2:
        raise InputError(f"A has the shape {operator.shape}: give one matrix.")
    M, N = operator.shape
    ready = operator.ready(torch.complex128 if prior.is_complex else torch.float64, operator.device)
    y = torch.zeros(1, 1, M, dtype=ready.dtype, device=ready.device)
    linear = ready.estimator(y, average=True)
    noise = y.real.new_full((1, 1, 1), max(noise_var, 1e-100))

    prior = working_copy(prior, ready.dtype, torch.device("cpu"))
    generator = torch.Generator().manual_seed(0)
    x = prior.sample((-(-_ENTRIES // N), N), generator, ready.dtype)
    disturbance = torch.randn(x.shape, generator=generator, dtype=x.dtype)
    variance = float(torch.as_tensor(prior.moments()[1]).mean())
    most = DENOISER_PRECISION_BOUNDS[1] ** 2 / variance
    to_linear = 1 / variance
    errors: list[float] = []
    for _ in range(layers):
        belief = Belief(y.new_zeros(1, 1, N), torch.full_like(noise, to_linear))
        to_prior = float(linear(belief, noise).precision) - to_linear
        to_prior = min(max(to_prior, 1e-12 * to_linear), most)
        errors.append(_denoising_error(prior, x, disturbance, to_prior))
        if len(errors) > 1 and abs(errors[-1] - errors[-2]) <= _AT_REST * errors[-1]:
            break
        to_linear = max(1 / max(errors[-1], 0.1 / most) - to_prior, 1 / variance)
    return np.pad(errors, (0, layers - len(errors)), "edge")


def _denoising_error(prior: Prior, x: Tensor, disturbance: Tensor, precision: float) -> float:
    rows = max(1, _CHUNK_ENTRIES // x.shape[1])
    total = 0.0
    for signals, noise in zip(x.split(rows), disturbance.split(rows), strict=True):
        belief = Belief(signals.add(noise, alpha=precision**-0.5), x.real.new_tensor([precision]))
        total += float(prior.posterior(belief).variance.sum())
    return total / x.numel()
