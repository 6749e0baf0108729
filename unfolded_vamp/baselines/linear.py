"""The two linear estimates: back-projection, and the LMMSE estimate under the prior's moments."""

from typing import Any

from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import with_rounding
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import needs_complex


def back_projection(A: Any, y: Tensor, noise_var: float) -> Tensor:
    """Aᴴ y."""
    return as_operator(A).adjoint(y)


def lmmse(A: Any, y: Tensor, noise_var: float | Tensor, prior: Prior) -> Tensor:
    """The best linear estimate for entries with the prior's mean and average variance."""
    batch = Batch(A, y, needs_complex(prior))
    mean, variance = prior.moments()
    noise = with_rounding(batch.per_signal("noise_var", noise_var), batch.y)
    estimates = batch.y.new_zeros(*batch.y.shape[:2], batch.N) + mean
    precision = 1 / (noise.new_zeros(batch.N) + variance).mean().expand(noise.shape)
    for place, part in batch.chunks(average=True):
        linear = part.estimator(batch.y[place][..., : part.shape[-2]], average=True)
        estimates[place] = linear(Belief(estimates[place], precision[place]), noise[place]).mean
    return estimates.view(*batch.shape, batch.N)
