"""The check of a network's result against y, and the warnings that follow from it."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, any_true
from unfolded_vamp.core.errors import RecoveryWarning
from unfolded_vamp.core.misfit import NEAR, allowed_misfit, allowed_residual
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.network import amendments
from unfolded_vamp.network.estimate import Estimate
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.routing import can_control
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import whitening_of

_RUNAWAY = 1e3  # times the prior's energy. A likelihood has no misfit that would tell sooner
_OF_CHANNELS = " The error of a channel estimate is noise too: see channel_var of MIMODetector."
_CALLER = 6  # frames up to the caller: one here, the backend's, `forward`, and two of `nn.Module`


def checked(
    network: Any, inputs: Inputs, estimate: Estimate, noise_var: float | Tensor
) -> Estimate:
    """The estimate with its `explains_y`, after any amendment and warning that it calls for."""
    if network.likelihood is not None:
        estimate = replace(estimate, explains_y=_has_not_run_away(estimate, network.prior))
    elif estimate.explains_y is None:  # the kernel checks its own results
        sound = explains_y(inputs, estimate, noise_var, leeway_of(network.prior))
        estimate = replace(estimate, explains_y=sound)
    is_training = network.training and estimate.mean.requires_grad
    doubts: list[str] = []
    if not inputs.y.is_meta:
        estimate, doubts = amended(network, inputs, estimate, noise_var, is_training)
    doubts = _failures(inputs, estimate, noise_var, is_training) + ([] if is_training else doubts)
    if doubts:
        warnings.warn(" ".join(doubts), RecoveryWarning, stacklevel=_CALLER)
    return estimate


def amended(
    network: Any,
    inputs: Inputs,
    estimate: Estimate,
    noise_var: float | Tensor,
    is_training: bool = False,
) -> tuple[Estimate, list[str]]:
    """The estimate after amendments.py, and what there is to say about coherent columns.

    In training, failed estimates stay: their gradient is what mends the layers.
    """
    if not amendments.is_amendable(network):
        return estimate, []
    sound = estimate.explains_y
    if sound is None:
        sound = explains_y(inputs, estimate, noise_var, NEAR)
    if not (is_training or sound.all()):
        if inputs.snapshots == 1 and network.basis is None and can_control(network, inputs.A):
            estimate = amendments.retried(network, inputs, estimate, noise_var, ~sound)
            sound = explains_y(inputs, estimate, noise_var, NEAR)
        estimate = amendments.without_divergence(inputs, estimate, noise_var)
        estimate = replace(estimate, explains_y=sound)
    coherent = amendments.coherent_columns(network, inputs.A)
    if coherent is None:
        return estimate, []
    used = estimate.support_probability.reshape(len(coherent), -1, inputs.N) > 0.5
    estimate = amendments.doubted(estimate, coherent)
    if not (used & coherent).any() and sound.all():
        return estimate, []
    doubt = (
        f"{int(coherent.sum())} of {coherent.numel()} columns of A nearly repeat another one, and "
        "average variances cannot tell such columns apart: their entries may be misplaced. "
    )
    remedy = "Use recover(A, y)." if network.controller else "Use load_pretrained(), which can."
    return estimate, [doubt + remedy]


def leeway_of(prior: Prior) -> float:
    """The share of its own variance by which an estimate may miss y.

    A learned prior was trained for its error and not for its fit, so it may be off by all of it.
    """
    return NEAR if whitening_of(prior) is None else 1.0


@torch.no_grad()
def explains_y(
    inputs: Inputs, estimate: Estimate, noise_var: float | Tensor, leeway: float
) -> Tensor:
    """For each signal, whether the residual agrees with the noise. It takes one product with A."""
    y = inputs.y
    mean = estimate.mean.reshape(*y.shape[:2], inputs.N)
    error = estimate.variance.reshape(mean.shape).sum(-1, keepdim=True)
    doubt = leeway * error / (energy(mean) + error + torch.finfo(error.dtype).tiny)
    noise = allowed_misfit(y.shape[-1]) * inputs.per_signal("noise_var", noise_var)
    residual = energy(y - inputs.A.forward(mean.to(y.dtype)))
    return (residual <= allowed_residual(noise, energy(y), doubt)).view(inputs.shape)


@torch.no_grad()
def _has_not_run_away(estimate: Estimate, prior: Prior) -> Tensor:
    """For each signal, what stands in for `explains_y` where a likelihood hides the residual."""
    is_finite = estimate.variance.sum(-1).isfinite()
    return is_finite & (power(estimate.mean).mean(-1) <= _RUNAWAY * prior.energy)


def _failures(
    inputs: Inputs, estimate: Estimate, noise_var: float | Tensor, is_training: bool
) -> list[str]:
    """What is to be said of signals that are not sound. Raises if the estimate is not finite.

    Args:
        is_training: whether this is a step of a user's own training loop. Half-trained layers
            often stop short, so only an estimate that fits y worse than zero does is worth a word.
    """
    assert estimate.explains_y is not None
    if not inputs.stalled and (estimate.explains_y.is_meta or estimate.explains_y.all()):
        return []
    unsound = ~estimate.explains_y
    if any_true(unsound):
        if not (all_finite(estimate.mean) and all_finite(estimate.variance)):
            wider = "" if inputs.y.real.dtype == torch.float64 else "float64, "
            raise FloatingPointError(
                f"The estimate is not finite. Use {wider}a smaller d or units nearer to 1; "
                "recover(A, y) does all of that."
            )
        if is_training:
            unsound = unsound & ~explains_y(inputs, estimate, _as_all_noise(inputs, noise_var), 0.0)
    doubts = []
    if any_true(unsound):
        doubts.append(
            f"{int(unsound.sum())} of {unsound.numel()} estimates diverged or stopped short: they "
            "leave more of y unexplained than noise_var allows, and explains_y is False for them. "
            "Check noise_var and the prior, or use recover(A, y), which estimates both."
            + ("" if estimate.llr is None else _OF_CHANNELS)
        )
    if inputs.stalled:
        doubts.append(
            "Conjugate gradients did not converge, so the estimate is less exact than its "
            "variance says. A is badly conditioned: raise noise_var, or pass a dense matrix."
        )
    return doubts


def _as_all_noise(inputs: Inputs, noise_var: float | Tensor) -> Tensor:
    """The noise under which x = 0 would explain y."""
    y_power = power(inputs.y.detach()).mean(-1, keepdim=True)
    return (inputs.per_signal("noise_var", noise_var) + y_power).view(inputs.shape)
