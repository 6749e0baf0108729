"""Linear estimates: back-projection, the LMMSE estimate, and the oracle that knows the support."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import widened, with_rounding
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import needs_complex


def back_projection(A: Any, y: Tensor, noise_var: float) -> Tensor:
    """Aᴴ y."""
    return as_operator(A).adjoint(y)


def lmmse(A: Any, y: Tensor, noise_var: float | Tensor, prior: Prior) -> Tensor:
    """The best linear estimate for entries with the prior's mean and average variance."""
    inputs = Inputs(A, y, needs_complex(prior))
    mean, variance = prior.moments()
    noise = with_rounding(inputs.per_signal("noise_var", noise_var), inputs.y)
    estimates = inputs.y.new_zeros(*inputs.y.shape[:2], inputs.N) + mean
    precision = 1 / (noise.new_zeros(inputs.N) + variance).mean().expand(noise.shape)
    for place, part in inputs.chunks(average=True):
        linear = part.estimator(inputs.y[place][..., : part.shape[-2]], average=True)
        estimates[place] = linear(Belief(estimates[place], precision[place]), noise[place]).mean
    return estimates.view(*inputs.shape, inputs.N)


def oracle_estimate(A: Tensor, y: Tensor, noise_var: float, x: Tensor, variance: float) -> Tensor:
    """The linear estimate on the support of x (K, S, N), for amplitudes of the given variance."""
    A = widened(A)
    y = widened(y)
    estimate = torch.zeros_like(x)
    for k, s in np.ndindex(*x.shape[:2]):
        support = x[k, s] != 0
        U, singular, Vh = torch.linalg.svd(A[k][:, support], full_matrices=False)
        gain = singular / (singular.square() + noise_var / variance).clamp_min(1e-300)
        estimate[k, s, support] = (Vh.mH @ (gain * (U.mH @ y[k, s]))).to(x.dtype)
    return estimate
