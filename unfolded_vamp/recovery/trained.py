"""Recover a batch with a trained network, whose layers run exactly as they were trained."""

from collections.abc import Sequence

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.adaptive import Outcome, fit_to_sample
from unfolded_vamp.recovery.units import factor_by_power, factor_by_risk


def check_model(model: UnfoldedVAMP, shape: Sequence[int]) -> None:
    if not isinstance(model, UnfoldedVAMP):
        raise InputTypeError(
            "model must be an UnfoldedVAMP, from load_checkpoint or load_pretrained."
        )
    if model.trained_shape not in (None, tuple(shape)):
        raise InputError(
            f"The model was trained on a matrix of shape {model.trained_shape}, and A has the "
            f"shape {tuple(shape)}: train on this matrix, or leave the model out."
        )


def recover_with_model(
    model: UnfoldedVAMP, batch: Batch, noise_var: float | None, prior: Prior | None
) -> Outcome:
    """Like `recover_adaptively`. A given prior keeps its units; the model's takes the data's."""
    y = batch.y
    own = model.prior.working_copy(y.dtype, y.device)
    factor = 1.0 if prior else factor_by_power(own, batch)
    current = prior or _rescaled(own, factor)
    if noise_var is not None and not current.needs_fitting:
        outcome = _run(model, batch, noise_var, current)
        if prior or outcome.converged.double().mean() > 0.9:
            return outcome

    matrices = list(batch.A.parts(1))
    # A fit that ignores the model keeps the noise right where the data is unlike its prior.
    blind = fit_to_sample(matrices, y, batch.N, noise_var, None)
    if prior is None and blind.extrinsic is not None and y.any():
        factor = factor_by_risk(own, factor, blind.extrinsic, blind.assumed.prior)
        current = _rescaled(own, factor)
    fit = blind
    if current.needs_fitting or (blind.vague and current.slab is None):
        fit = fit_to_sample(matrices, y, batch.N, noise_var, current)
        current = fit.assumed.prior
    return _run(model, batch, fit.assumed.noise_var if noise_var is None else noise_var, current)


def _rescaled(prior: Prior, factor: float) -> Prior:
    return prior if factor == 1 else prior.rescaled(factor)


def _run(model: UnfoldedVAMP, batch: Batch, noise_var: float, prior: Prior) -> Outcome:
    """A signal counts as converged if its estimate explains y."""
    y = batch.y
    M = y.shape[-1]
    estimate = model.with_prior(prior).run(batch, noise_var)
    posterior = Posterior(*(part.view(*y.shape[:2], batch.N) for part in estimate[:3]))
    misfit = M * batch.misfit(posterior.mean)[..., 0]
    floor = 1e-6 * energy(y)[..., 0]  # the network's clipping bounds leave about this much
    explained = misfit <= allowed_misfit(M) * noise_var + floor
    return Outcome(posterior, explained & (not batch.stalled), noise_var, prior)
