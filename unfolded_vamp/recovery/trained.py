"""Recover a batch with a trained network, whose layers run exactly as they were trained."""

from collections.abc import Sequence

import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.answers import Answers, Doubt
from unfolded_vamp.recovery.average import fit_pooled
from unfolded_vamp.recovery.doubts import check_vague
from unfolded_vamp.recovery.ladder import Outcome
from unfolded_vamp.recovery.task import Request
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


def recover_with_model(model: UnfoldedVAMP, batch: Batch, request: Request) -> Outcome:
    """A given prior keeps its units, and the model's own takes those of the data."""
    y = batch.y
    noise_var = request.noise_var
    own = model.prior.working_copy(y.dtype, y.device)
    factor = 1.0 if request.prior else factor_by_power(own, batch)
    prior = request.prior or _rescaled(own, factor)
    if noise_var is not None and not prior.needs_fitting:
        outcome = _run(model, batch, noise_var, prior)
        if request.prior or (outcome.answers.doubt < Doubt.UNSETTLED).double().mean() > 0.9:
            return outcome

    # A fit that ignores the model keeps the noise right where the data is unlike its prior.
    fit = fit_pooled(batch.A, y, request._replace(prior=None))
    if request.prior is None and y.any():
        prior = _rescaled(own, factor_by_risk(own, factor, fit.extrinsic, fit.prior))
    if prior.needs_fitting or fit.vague:
        fit = fit_pooled(batch.A, y, request._replace(prior=prior))
        prior = fit.prior
    return _run(model, batch, fit.noise_var if noise_var is None else noise_var, prior)


def _rescaled(prior: Prior, factor: float) -> Prior:
    return prior if factor == 1 else prior.rescaled(factor)


def _run(model: UnfoldedVAMP, batch: Batch, noise_var: float, prior: Prior) -> Outcome:
    """A signal counts as converged if its estimate explains y."""
    y = batch.y
    M = y.shape[-1]
    estimate = model.with_prior(prior).run(batch, noise_var)
    posterior = Posterior(*(part.view(-1, batch.N) for part in estimate[:3]))
    misfit = M * batch.misfit(posterior.mean).flatten()
    answers = Answers.of(posterior, torch.full_like(misfit, noise_var), "model", len(model.layers))
    floor = 1e-6 * energy(y).flatten()  # the network's clipping bounds leave about this much
    answers.suspect(~(misfit <= allowed_misfit(M) * noise_var + floor), Doubt.MISFIT)
    answers.suspect(batch.stalled, Doubt.UNSETTLED)
    energies = batch.A.column_norms().reshape(-1, batch.N).square().mean(0)
    check_vague(answers, energies, vouched=True)
    return Outcome(answers, prior, torch.zeros_like(misfit, dtype=torch.bool))
