"""Recover a batch with a trained network, whose layers run exactly as they were trained."""

import copy
import math
from collections.abc import Sequence

from torch import Tensor

from unfolded_vamp.network.belief import Posterior, energy
from unfolded_vamp.network.chunks import Batch
from unfolded_vamp.network.operators import OrthonormalOperator
from unfolded_vamp.network.priors import BernoulliGaussian, Prior
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.recovery.adaptive import Outcome, fit_to_sample
from unfolded_vamp.recovery.iteration import OneMatrix, signal_power
from unfolded_vamp.recovery.solve import allowed_misfit


def check_model(model: UnfoldedVAMP, shape: Sequence[int]) -> None:
    if not isinstance(model, UnfoldedVAMP):
        raise TypeError("model must be an UnfoldedVAMP, from load_checkpoint or load_pretrained.")
    if model.trained_shape not in (None, tuple(shape)):
        raise ValueError(
            f"The model was trained on a matrix of shape {model.trained_shape}, and A has the "
            f"shape {tuple(shape)}: train on this matrix, or leave the model out."
        )


def recover_with_model(
    model: UnfoldedVAMP,
    A: Tensor | OrthonormalOperator,
    matrices: Sequence[OneMatrix],
    y: Tensor,
    noise_var: float | None,
    prior: Prior | None,
) -> Outcome:
    """Like `recover_adaptively`. A signal counts as converged if its estimate explains y."""
    M, N = A.shape[-2:]
    prior = prior or _rescaled(
        model.prior, signal_power(matrices[0], float(energy(y).mean()) / M, (M, N))
    )
    if noise_var is None:
        # A fit of both keeps the noise right where the data is denser than the model expects.
        known = None if isinstance(prior, BernoulliGaussian) else prior
        noise_var = fit_to_sample(matrices, y, N, None, known).assumed.noise_var
    batch = Batch(A, y[0] if isinstance(A, OrthonormalOperator) else y)
    network = copy.copy(model)
    network.prior = prior
    estimate = network.run(batch, noise_var)
    posterior = Posterior(*(part.view(*y.shape[:2], N) for part in estimate[:3]))
    misfit = M * batch.misfit(posterior.mean)[..., 0]
    floor = 1e-6 * energy(y)[..., 0]  # the network's clipping bounds leave about this much
    return Outcome(posterior, misfit <= allowed_misfit(M) * noise_var + floor, noise_var, prior)


def _rescaled(prior: Prior, x_power: float) -> Prior:
    """The model's prior, rescaled if the data is plainly in other units."""
    decades = math.log10(x_power / prior.energy or 1) / 2
    if not isinstance(prior, BernoulliGaussian) or abs(decades) < 0.5:
        return prior
    # Near a power of ten, take that: a change of prefix then leaves the digits as they were.
    decades = round(decades) if abs(decades - round(decades)) < 0.3 else decades
    return BernoulliGaussian(prior.rho, prior.variance * 100.0**decades)
