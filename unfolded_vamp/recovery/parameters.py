"""Estimate the noise and the prior by expectation-maximisation, pooled over signals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import noise_em_update
from unfolded_vamp.network.layer import Step
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.recovery.iteration import Assumptions, Iteration, column_energy, residual

LEAST_NOISE = 1e-12  # of the power of y: less would leave the clipping bounds in charge
_RANGE = 1e5  # the mean energy of x in the iteration's units, near the top of the clipping range
_ITERATIONS = 200
_TOLERANCE = 3e-3  # of the relative change of any parameter, in an undamped iteration
VAGUE = 0.2  # an expected error above this share of the energy may mean a poor local optimum

Steps = list[tuple[Iteration, Step]]


class Start(NamedTuple):
    """Non-zeros per measurement, the noise's share of y, and the bound on d."""

    load: float
    noise: float
    most: float


_STARTS = (Start(0.1, 0.1, 0.7), Start(0.3, 0.01, 0.9), Start(0.05, 0.5, 0.9))


class Fit(NamedTuple):
    """Parameters, the iterations that found them, and whether they came to rest."""

    assumed: Assumptions
    iterations: list[Iteration]
    at_rest: bool
    vague: bool = False
    cost: float = 0.0
    extrinsic: Belief | None = None


@torch.inference_mode()
def fit_parameters(
    samples: Sequence[tuple[Operator, Tensor]],
    y_power: float,
    shape: tuple[int, int],
    noise_var: float | None,
    prior: Prior | None,
) -> Fit:
    """Fill in what is None, for measurements of mean power `y_power`."""
    M, N = shape
    x_power = y_power * M / N / column_energy([A for A, _ in samples])
    learn_prior = prior is None or prior.needs_fitting
    fits = []
    for start in _STARTS:
        rho = min(0.5, start.load * M / N)
        first = prior or BernoulliGaussian(rho, x_power / rho)
        noise = (
            start.noise * y_power if noise_var is None else max(noise_var, LEAST_NOISE * y_power)
        )
        assumed = Assumptions(first, noise, math.sqrt(max(x_power, first.energy) / _RANGE))
        if noise_var is not None and not learn_prior:
            return Fit(assumed, [], True)
        iterations = [Iteration(A, y, assumed, start.most) for A, y in samples]
        least_noise = LEAST_NOISE * y_power if noise_var is None else None
        fits.append(_improve(iterations, least_noise, learn_prior))
        if fits[-1].at_rest and not fits[-1].vague:
            break
    return min(fits, key=lambda fit: fit.cost)


def _improve(iterations: list[Iteration], least_noise: float | None, learn_prior: bool) -> Fit:
    assumed = iterations[0].assumed
    calm = 0
    for _ in range(_ITERATIONS):
        steps = [(iteration, iteration.advance()) for iteration in iterations]
        before = assumed
        pace = float(torch.cat([iteration.d.flatten() for iteration in iterations]).median())
        if least_noise is not None:
            # The noise falls no faster than the estimates can follow.
            factor = max(_noise(steps), least_noise, assumed.noise_var / 4) / assumed.noise_var
            assumed = replace(assumed, noise_var=assumed.noise_var * factor**pace)
        if learn_prior:
            assumed = replace(assumed, prior=assumed.prior.em_update(*_pooled(steps)))
        for iteration in iterations:
            iteration.assume(assumed)
        calm = calm + 1 if _change(before, assumed) < _TOLERANCE * pace else 0
        if calm == 2:
            break
    error = sum(float(step.posterior.variance.sum()) for _, step in steps)
    signal = sum(float(energy(step.posterior.mean).sum()) for _, step in steps)
    vague = not error <= VAGUE * (error + signal)
    cost = _description_length(assumed, steps)
    return Fit(assumed, iterations, calm == 2, vague, cost, _pooled(steps)[0])


def _noise(steps: Steps) -> float:
    residuals = []
    freedoms = []
    for iteration, step in steps:
        M, N = iteration.A.shape[-2:]
        estimate = iteration.estimators.about_x(step.channel).mean
        residuals.append(residual(iteration.A, iteration.y, estimate))
        used = N * step.to_prior.precision / step.channel.precision
        freedoms.append((M - used).clamp_min(1e-12 * M).flatten())
    return noise_em_update(torch.cat(residuals), torch.cat(freedoms), M)


def _pooled(steps: Steps) -> tuple[Belief, Posterior]:
    """The extrinsic beliefs and the posteriors of all matrices, as one batch of signals."""
    beliefs = [iteration.estimators.about_x(step.to_prior) for iteration, step in steps]
    if len(steps) == 1:
        return beliefs[0], steps[0][1].posterior
    means = torch.cat([belief.mean for belief in beliefs], 1)
    precisions = torch.cat([belief.precision for belief in beliefs], 1)
    parts = zip(*(step.posterior for _, step in steps), strict=True)
    return Belief(means, precisions), Posterior(*(torch.cat(part, 1) for part in parts))


def _change(before: Assumptions, after: Assumptions) -> float:
    old = [before.noise_var, *(before.prior.slab or [before.prior.energy])]
    new = [after.noise_var, *(after.prior.slab or [after.prior.energy])]
    return max(abs(math.log(a / b)) for a, b in zip(old, new, strict=True))


def _description_length(assumed: Assumptions, steps: Steps) -> float:
    """About −2 ln p(y), to compare fits: the noise, the support, and the amplitudes on it."""
    length = 0.0
    for iteration, step in steps:
        posterior = step.posterior
        misfit = residual(iteration.A, iteration.y, posterior.mean).sum() / assumed.noise_var
        length += float(misfit) + iteration.y.numel() * math.log(assumed.noise_var)
        if slab := assumed.prior.slab:
            snr = slab.variance * column_energy([iteration.A]) / assumed.noise_var
            each = math.log1p(snr) + 2 * (1 - math.log(slab.rho))
            length += each * float(posterior.support_probability.sum())
    return length if math.isfinite(length) else math.inf
