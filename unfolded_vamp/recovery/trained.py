"""Recover a batch with a trained network, whose layers run exactly as they were trained."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.calibration import Calibration, gain_of
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.answers import Answers, Doubt
from unfolded_vamp.recovery.average import fit_pooled
from unfolded_vamp.recovery.doubts import check_vague
from unfolded_vamp.recovery.instrument import Instrument
from unfolded_vamp.recovery.ladder import Outcome
from unfolded_vamp.recovery.task import Request
from unfolded_vamp.recovery.units import factor_by_power, factor_by_risk


def check_use(model: UnfoldedVAMP, instrument: Instrument, structured: bool) -> None:
    """Raise unless `model` is a network that can serve this instrument."""
    if not isinstance(model, UnfoldedVAMP):
        raise InputTypeError(
            "model must be an UnfoldedVAMP, from load_checkpoint or load_pretrained."
        )
    if structured:
        raise InputError("A model runs as it was trained: leave out either it, or bands and joint.")
    if instrument.likelihood not in (None, model.likelihood):
        raise InputError(
            f"The model has the likelihood {model.likelihood}, not {instrument.likelihood}: train "
            "it with data.likelihood, or leave the model out."
        )
    changes_rows = instrument.weights is not None or instrument.intercept
    if changes_rows and (model.likelihood is not None or model.trained_shape is not None):
        raise InputError(
            "This model was trained for rows as they are: leave out either it, or observed, "
            "intercept and a noise_var per row."
        )


def check_model(model: UnfoldedVAMP, shape: Sequence[int]) -> None:
    if model.trained_shape not in (None, tuple(shape)):
        raise InputError(
            f"The model was trained on a matrix of shape {model.trained_shape}, and A has the "
            f"shape {tuple(shape)}: train on this matrix, or leave the model out."
        )


def recover_with_model(model: UnfoldedVAMP, batch: Batch, request: Request) -> Outcome:
    """Run the model, and hold the data against what its training saw, if it kept that."""
    if model.likelihood is not None:
        return _with_likelihood(model, batch, request)
    calibration = model.calibration if request.prior is None else None
    units = 1.0 if calibration is None else gain_of(batch.A) / calibration.gain  # of A
    if request.prior is not None or model.prior.whitening is None:
        outcome, factor = _with_fitted_parameters(model, batch, request)
    else:
        # A learned prior keeps its units, and no blind fit could tell such signals from noise.
        factor = 1.0
        noise_var = request.noise_var
        if noise_var is None:
            if calibration is None:
                raise InputError("This model knows no noise from a training: give noise_var.")
            noise_var = calibration.noise_var * units**2
        outcome = _run(model, batch, noise_var, model.on(batch.y).prior)
    if calibration is not None:
        _apply(calibration, outcome.answers, batch, factor, units * factor)
    check_vague(outcome.answers, _column_energies(batch), vouched=True)
    return outcome


def _with_likelihood(model: UnfoldedVAMP, batch: Batch, request: Request) -> Outcome:
    """Nothing is fitted. A signal counts as converged if its last layers agree."""
    assert model.likelihood is not None
    batch.check_reading(model.likelihood)
    noise_var = request.noise_var
    if noise_var is None:
        if model.calibration is None:
            raise InputError("A model with a likelihood estimates no noise: give noise_var.")
        noise_var = model.calibration.noise_var
    prior = request.prior or model.on(batch.y).prior
    *whole, means = model.on(batch.y).with_prior(prior).run(batch, noise_var, all_layers=True)
    assert means is not None
    posterior = Posterior(*(part.view(-1, batch.N) for part in whole))
    moved = energy(means[-1] - means[-2:][0]).flatten()
    answers = Answers.of(posterior, torch.full_like(moved, noise_var), "model", len(means))
    answers.suspect(~(moved <= posterior.variance.sum(-1)), Doubt.UNSETTLED)
    check_vague(answers, _column_energies(batch), vouched=True)
    return Outcome(answers, prior, torch.zeros_like(moved, dtype=torch.bool))


def _apply(
    calibration: Calibration, answers: Answers, batch: Batch, x_units: float, y_units: float
) -> None:
    if len(calibration.variances.factors) != batch.N or calibration.is_other_matrix(batch.A):
        answers.suspect(True, Doubt.OTHER_MATRIX)
        return
    answers.variance = calibration.variances(answers.variance / x_units**2) * x_units**2
    unlike = calibration.familiar.unlike(batch.y.flatten(0, 1) / y_units)
    # The network has learned how far to trust y, and a few times the noise does not change that.
    floor = 1e-4 * energy(batch.y).mean() / batch.y.shape[-1]
    unlike |= answers.noise_var > 10 * calibration.noise_var * y_units**2 + floor
    answers.suspect(unlike & batch.y.flatten(0, 1).any(-1), Doubt.UNFAMILIAR)


def _with_fitted_parameters(
    model: UnfoldedVAMP, batch: Batch, request: Request
) -> tuple[Outcome, float]:
    """A given prior keeps its units. The model's own takes the data's, by the factor returned."""
    y = batch.y
    noise_var = request.noise_var
    own = model.prior.working_copy(y.dtype, y.device)
    factor = 1.0 if request.prior else factor_by_power(own, batch)
    prior = request.prior or _rescaled(own, factor)
    if noise_var is not None and not prior.needs_fitting:
        outcome = _run(model, batch, noise_var, prior)
        if request.prior or (outcome.answers.doubt < Doubt.UNSETTLED).double().mean() > 0.9:
            return outcome, factor

    # A fit that ignores the model keeps the noise right where the data is unlike its prior.
    fit = fit_pooled(batch.A, y, request._replace(prior=None))
    if request.prior is None and y.any():
        factor = factor_by_risk(own, factor, fit.extrinsic, fit.prior)
        prior = _rescaled(own, factor)
    if prior.needs_fitting or fit.vague:
        fit = fit_pooled(batch.A, y, request._replace(prior=prior))
        prior = fit.prior
    return _run(model, batch, fit.noise_var if noise_var is None else noise_var, prior), factor


def _column_energies(batch: Batch) -> Tensor:
    return batch.A.norms.reshape(-1, batch.N).square().mean(0)


def _rescaled(prior: Prior, factor: float) -> Prior:
    return prior if factor == 1 else prior.rescaled(factor)


def _run(model: UnfoldedVAMP, batch: Batch, noise_var: float, prior: Prior) -> Outcome:
    """A signal counts as converged if its estimate explains y."""
    y = batch.y
    M = y.shape[-1]
    estimate = model.on(batch.y).with_prior(prior).run(batch, noise_var)
    posterior = Posterior(*(part.view(-1, batch.N) for part in estimate[:3]))
    misfit = M * batch.misfit(posterior.mean).flatten()
    answers = Answers.of(posterior, torch.full_like(misfit, noise_var), "model", len(model.layers))
    floor = 1e-6 * energy(y).flatten()  # the network's clipping bounds leave about this much
    if prior.whitening is not None:  # such a network was trained for its error, not for its fit
        floor = floor + answers.variance @ _column_energies(batch)
    answers.suspect(~(misfit <= allowed_misfit(M) * noise_var + floor), Doubt.MISFIT)
    answers.suspect(batch.stalled, Doubt.UNSETTLED)
    return Outcome(answers, prior, torch.zeros_like(misfit, dtype=torch.bool))
