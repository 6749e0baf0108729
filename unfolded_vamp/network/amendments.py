"""What a network for sparse signals does about a result that it cannot vouch for."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, half_dimension, power, with_rounding
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.estimate import Estimate
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.routing import can_control, is_controlled
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.bernoulli_gaussian import is_spike_and_slab
from unfolded_vamp.priors.scale_mixture import ScaleMixture
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity, first_rho, signal_power

NEAR_DUPLICATE = 0.7  # the correlation past which a column explains half of its neighbour's energy
# How often an entry on such a column really belongs to its neighbour, although average variances
# are sure of it. It is about one in seven in a deconvolution, and more on finer grids.
_MISPLACED = 0.25


def is_amendable(network: Any) -> bool:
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
    """Those (K, 1, N) that average variances cannot tell from another one. None if none are."""
    if network.variances == "individual" or network.basis is not None or not is_amendable(network):
        return None
    if can_control(network, A):
        return None
    parts = (part.equalized.matrix if network.equalize else part for part in A.parts())
    # The first matrices speak for a long stack, whose decompositions are not kept.
    if (first := next(parts)).largest_coherence <= NEAR_DUPLICATE:
        return None
    return torch.cat([part.coherences for part in (first, *parts)])[:, None] > NEAR_DUPLICATE


def doubted(estimate: Estimate, coherent: Tensor) -> Estimate:
    """With the chance that an entry on a coherent column stands in for its neighbour."""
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
