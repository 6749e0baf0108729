"""Estimate the noise and the prior by expectation-maximisation, pooled over signals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.network.belief import energy
from unfolded_vamp.network.layer import Step
from unfolded_vamp.network.priors import BernoulliGaussian, Discrete, Prior
from unfolded_vamp.recovery.iteration import (
    Assumptions,
    Iteration,
    OneMatrix,
    residual,
    signal_power,
)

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


@torch.inference_mode()
def fit_parameters(
    samples: Sequence[tuple[OneMatrix, Tensor]],
    y_power: float,
    shape: tuple[int, int],
    noise_var: float | None,
    prior: Prior | None,
) -> Fit:
    """Fill in what is None, for measurements of mean power `y_power`."""
    M, N = shape
    x_power = signal_power(samples[0][0], y_power, shape)
    learn_prior = prior is None or (isinstance(prior, Discrete) and prior.probabilities is None)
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
    assumed, calm = iterations[0].assumed, 0
    for _ in range(_ITERATIONS):
        steps = [(iteration, iteration.advance()) for iteration in iterations]
        before = assumed
        pace = float(torch.cat([iteration.d.flatten() for iteration in iterations]).median())
        if least_noise is not None:
            # The noise falls no faster than the estimates can follow.
            factor = max(_noise(steps), least_noise, assumed.noise_var / 4) / assumed.noise_var
            assumed = replace(assumed, noise_var=assumed.noise_var * factor**pace)
        if learn_prior:
            assumed = replace(assumed, prior=_prior(assumed.prior, steps))
        for iteration in iterations:
            iteration.assume(assumed)
        calm = calm + 1 if _change(before, assumed) < _TOLERANCE * pace else 0
        if calm == 2:
            break
    error = sum(float(step.posterior.variance.sum()) for _, step in steps)
    signal = sum(float(energy(step.posterior.mean).sum()) for _, step in steps)
    vague = not error <= VAGUE * (error + signal)
    return Fit(assumed, iterations, calm == 2, vague, _description_length(assumed, steps))


def _noise(steps: Steps) -> float:
    """The linear estimate's residual, over the degrees of freedom it leaves (MacKay's form)."""
    residuals, freedoms = [], []
    for iteration, step in steps:
        M, problem = iteration.y.shape[-1], iteration.problem
        residuals.append(residual(iteration.A, iteration.y, problem.about_x(step.channel).mean))
        used = problem.N * step.to_prior.precision / step.channel.precision
        freedoms.append((M - used).clamp_min(1e-12 * M).flatten())
    freedom = torch.cat(freedoms)
    own = torch.cat(residuals) / freedom
    # A few signals that have gone astray must not raise the noise of all.
    own = own.clamp_max(own.median() * (1 + 4 * math.sqrt(2 / M) + 12 / M))
    return float((own * freedom).sum() / freedom.sum())


def _prior(prior: Prior, steps: Steps) -> Prior:
    if isinstance(prior, Discrete):
        weights = [prior.weights(each.problem.about_x(step.to_prior)) for each, step in steps]
        counts = torch.stack([part.flatten(1).sum(1) for part in weights]).sum(0) + 0.5
        return Discrete(prior.values, (counts / counts.sum()).tolist())
    posteriors = [step.posterior for _, step in steps]
    entries = sum(part.mean.numel() for part in posteriors)
    active = sum(float(part.support_probability.sum()) for part in posteriors)
    total = sum(float(energy(part.mean).sum() + part.variance.sum()) for part in posteriors)
    if not (active > 1e-3 and 0 < total < math.inf):
        return prior
    return BernoulliGaussian(min(max(active, 0.1) / entries, 1 - 1e-9), total / active)


def _change(before: Assumptions, after: Assumptions) -> float:
    old, new = before.prior, after.prior
    ratios = [after.noise_var / before.noise_var]
    if isinstance(old, BernoulliGaussian) and isinstance(new, BernoulliGaussian):
        ratios += [new.rho / old.rho, new.variance / old.variance]
    elif isinstance(old, Discrete) and isinstance(new, Discrete) and new.probabilities:
        ratios += [
            a / b for a, b in zip(new.probabilities, old.probabilities or (1,), strict=False)
        ]
    return max(abs(math.log(ratio)) for ratio in ratios)


def _description_length(assumed: Assumptions, steps: Steps) -> float:
    """About −2 ln p(y), to compare fits: the noise, the support, and the amplitudes on it."""
    length = 0.0
    for iteration, step in steps:
        posterior = step.posterior
        misfit = residual(iteration.A, iteration.y, posterior.mean).sum() / assumed.noise_var
        length += float(misfit) + iteration.y.numel() * math.log(assumed.noise_var)
        if isinstance(prior := assumed.prior, BernoulliGaussian):
            each = math.log1p(prior.variance / assumed.noise_var) + 2 * (1 - math.log(prior.rho))
            length += each * float(posterior.support_probability.sum())
    return length if math.isfinite(length) else math.inf
