"""The check of a network's estimate against y, and what follows where it fails.

A sparse signal whose estimate leaves too much of y unexplained is first tried again with the
controller. If it still fits y worse than zero does, it gets the LMMSE estimate. Either way the
user gets one warning.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import all_finite, any_true
from unfolded_vamp.core.errors import RecoveryWarning
from unfolded_vamp.core.residual import NEAR, explains_y, network_leeway
from unfolded_vamp.core.tensors import energy, half_dimension, power, with_rounding
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.controller import can_control, is_controlled
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import is_spike_and_slab
from unfolded_vamp.priors.network_prior import whitening_of
from unfolded_vamp.priors.scale_mixture import ScaleMixture
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity, first_rho, signal_power

_RUNAWAY = 1e3  # times the prior's energy. A likelihood has no residual that would tell sooner
_OF_CHANNELS = " The error of a channel estimate is noise too: see channel_var of MIMODetector."
_CALLER = 6  # frames up to the caller: one here, the backend's, `forward`, and two of `nn.Module`
NEAR_DUPLICATE = 0.7  # the correlation past which a column explains half of its neighbour's energy
# How often an entry on such a column really belongs to its neighbour, although average variances
# are sure of it. It is about one in seven in a deconvolution, and more on finer grids.
_MISPLACED = 0.25


def checked(
    network: Any, inputs: Inputs, estimate: Estimate, noise_var: float | Tensor
) -> Estimate:
    """The estimate with its `explains_y`, after any amendment and warning that it calls for."""
    if network.likelihood is not None:
        estimate = replace(estimate, explains_y=_has_not_run_away(estimate, network.prior))
    elif estimate.explains_y is None:  # the kernel checks its own results
        sound = _explains_y(inputs, estimate, noise_var, leeway_of(network.prior))
        estimate = replace(estimate, explains_y=sound)
    is_training = network.training and estimate.mean.requires_grad
    doubts: list[str] = []
    if not inputs.y.is_meta:
        estimate, doubts = repaired(network, inputs, estimate, noise_var, is_training)
    doubts = _failures(inputs, estimate, noise_var, is_training) + ([] if is_training else doubts)
    if doubts:
        warnings.warn(" ".join(doubts), RecoveryWarning, stacklevel=_CALLER)
    return estimate


def repaired(
    network: Any,
    inputs: Inputs,
    estimate: Estimate,
    noise_var: float | Tensor,
    is_training: bool = False,
) -> tuple[Estimate, list[str]]:
    """The estimate with its failures repaired, and any warning about coherent columns.

    In training, failed estimates stay: their gradient is what mends the layers.
    """
    if not is_repairable(network):
        return estimate, []
    sound = estimate.explains_y
    if sound is None:
        sound = _explains_y(inputs, estimate, noise_var, NEAR)
    if not (is_training or sound.all()):
        if inputs.snapshots == 1 and network.basis is None and can_control(network, inputs.A):
            estimate = retried(network, inputs, estimate, noise_var, ~sound)
            sound = _explains_y(inputs, estimate, noise_var, NEAR)
        estimate = without_divergence(inputs, estimate, noise_var)
        estimate = replace(estimate, explains_y=sound)
    coherent = coherent_columns(network, inputs.A)
    if coherent is None:
        return estimate, []
    used = estimate.support_probability.reshape(len(coherent), -1, inputs.N) > 0.5
    estimate = doubted(estimate, coherent)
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
def _explains_y(
    inputs: Inputs, estimate: Estimate, noise_var: float | Tensor, leeway: float
) -> Tensor:
    """For each signal, whether the residual agrees with the noise. It takes one product with A."""
    y = inputs.y
    mean = estimate.mean.reshape(*y.shape[:2], inputs.N)
    error = estimate.variance.reshape(mean.shape).sum(-1, keepdim=True)
    doubt = leeway * error / (energy(mean) + error + torch.finfo(error.dtype).tiny)
    residual = energy(y - inputs.A.forward(mean.to(y.dtype)))
    noise, leeway = inputs.per_signal("noise_var", noise_var), network_leeway(energy(y), doubt)
    return explains_y(residual, y.shape[-1], noise, leeway).view(inputs.shape)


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
            unsound = unsound & ~_explains_y(
                inputs, estimate, _as_all_noise(inputs, noise_var), 0.0
            )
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


def is_repairable(network: Any) -> bool:
    """The paper's literal algorithm, and priors of other signals, keep their results."""
    prior = network.prior
    is_sparse = is_spike_and_slab(prior) or isinstance(prior, UnknownSparsity | ScaleMixture)
    return is_sparse and network.likelihood is None and network.clipping != "paper"


def retried(
    network: Any, inputs: Inputs, estimate: Estimate, noise_var: float | Tensor, failed: Tensor
) -> Estimate:
    """The controller takes over the signals on which average variances have failed."""
    noise = inputs.per_signal("noise_var", noise_var)
    failed = failed.view(inputs.y.shape[:2])
    for k, A in enumerate(inputs.A.parts(1)):
        if not failed[k].any() or not can_control(network, A) or is_controlled(network, A):
            continue
        y = inputs.y[k, failed[k], : A.shape[-2]]
        again = Inputs(A, y if len(A.shape) == 2 else y[None])
        levels = noise[k, failed[k]].view(again.shape)
        found = run_eager(network, again, levels, estimate.layer_means is not None, None, True)
        chosen = torch.zeros_like(failed)
        chosen[k] = failed[k]
        estimate = _replaced(estimate, chosen.view(inputs.shape), found)
    return estimate


def without_divergence(inputs: Inputs, estimate: Estimate, noise_var: float | Tensor) -> Estimate:
    """The LMMSE estimate takes the place of any that fits y worse than zero does."""
    y, (M, N) = inputs.y, inputs.A.shape[-2:]
    with torch.no_grad():
        fitted = inputs.A.forward(estimate.mean.reshape(*y.shape[:2], N).to(y.dtype))
        noise = with_rounding(inputs.per_signal("noise_var", noise_var), y)
        diverged = (energy(y - fitted) > energy(y) + M * noise).view(inputs.shape)
        if not diverged.any():
            return estimate
        gain = power(inputs.A.norms).sum(-1).view(-1, 1, 1) / M
        prior = signal_power(energy(y) / M, noise, M * half_dimension(y)) / gain
        mean, variance = y.new_zeros(*y.shape[:2], N), noise.new_empty(*y.shape[:2], N)
        for place, A in inputs.chunks(average=True):
            linear = A.estimator(y[place][..., : A.shape[-2]], average=True)
            belief = linear(Belief(mean[place], 1 / prior[place]), noise[place])
            mean[place], variance[place] = belief.mean, 1 / belief.precision
    mean = mean if estimate.mean.is_complex() else mean.real
    mean, variance = (part.view(*inputs.shape, N)[diverged] for part in (mean, variance))
    linear_estimate = Estimate(mean, variance, torch.full_like(variance, first_rho(M, N)))
    return _replaced(estimate, diverged, linear_estimate)


def coherent_columns(network: Any, A: Matrix) -> Tensor | None:
    """The columns (K, 1, N) that average variances cannot tell from another one, or None."""
    if network.variances == "individual" or network.basis is not None or not is_repairable(network):
        return None
    if can_control(network, A):
        return None
    parts = (part.equalized.matrix if network.equalize else part for part in A.parts())
    # The first matrices speak for a long stack, whose decompositions are not kept.
    if (first := next(parts)).largest_coherence <= NEAR_DUPLICATE:
        return None
    return torch.cat([part.coherences for part in (first, *parts)])[:, None] > NEAR_DUPLICATE


def doubted(estimate: Estimate, coherent: Tensor) -> Estimate:
    """The estimate, allowing that an entry on a coherent column may belong to its neighbour."""
    mean, variance, p = estimate.posterior
    chance = _MISPLACED * coherent.expand(-1, mean[..., 0].numel() // len(coherent), -1)
    chance = chance.reshape(mean.shape).to(p)
    # Such an entry is wrong twice: where it is, and where it is missing.
    return replace(
        estimate, variance=variance + 2 * chance * power(mean), support_probability=p * (1 - chance)
    )


def _replaced(estimate: Estimate, signals: Tensor, other: Estimate) -> Estimate:
    """`other` has a row for each of these signals. Without layers, it stands for the last one."""
    parts = [part.clone() for part in estimate.posterior]
    for part, rows in zip(parts, other.posterior, strict=True):
        part[signals] = rows.reshape(-1, part.shape[-1]).to(part)
    means = estimate.layer_means
    if means is not None:
        means = means.clone()
        new = other.mean[None] if other.layer_means is None else other.layer_means
        means[-len(new) :, signals] = new.reshape(len(new), -1, means.shape[-1]).to(means)
    return Estimate(parts[0], parts[1], parts[2], means, explains_y=estimate.explains_y)
