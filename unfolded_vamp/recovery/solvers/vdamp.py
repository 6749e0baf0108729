"""VAMP with one variance and one prior for each subband, as in VDAMP (Millard et al., 2020)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.residual import explains_y
from unfolded_vamp.core.tensors import energy, half_dimension, power
from unfolded_vamp.network.output import Output
from unfolded_vamp.priors.scale_mixture import JointPrior
from unfolded_vamp.recovery.mixtures import LEAST_POOLED, GroupedMixture, JointMixture
from unfolded_vamp.recovery.problem import (
    CHUNK_ENTRIES,
    COHERENT,
    FIRST_NOISE,
    WORKING_POWER,
    Problem,
    Scaled,
)
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_gm_vamp import INDIVIDUAL
from unfolded_vamp.recovery.solvers.em_vamp import Parameters, Schedule, iterate

# Imaging operators are far from random, and make the estimates swing: hence the small d. Fine
# detail looks much like noise, so plain EM would creep on for ever, for less than 0.1 dB.
_IN_SUBBANDS = Schedule(d=0.5, overrelaxation=3)
_MOST_PRODUCTS = 2**26  # in a step of the fit of a covariance, which then takes a second or two
_FACTOR_ENTRIES = 2**25  # of the N x N factors of all signals: 256 MB
# Between prunings. The first fit is the longest: weak entries show only once the noise is down.
_STEPS = (100, 20, 20, 20)
_LEAST_NOISE = 1e-12  # of the power of y, which keeps C invertible


class Vdamp(Solver):
    """For `bands` and `basis`. Its subclasses serve a joint support and likelihoods."""

    name = "bands"

    def can_solve(self, problem: Problem) -> bool:
        return not problem.settings.joint

    def chunk_size(self, problem: Problem) -> int:
        return problem.count if problem.settings.joint else 2 * CHUNK_ENTRIES // problem.N

    def coherence_limit(self, problem: Problem) -> float | None:
        return COHERENT if problem.settings.basis is None and problem.A.dense is not None else None

    def schedule(self, problem: Problem) -> Schedule:
        bands = problem.settings.bands
        return Schedule(d=0.7) if bands is None else _IN_SUBBANDS._replace(bands=bands)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        yield self.iterated(problem, Scaled(problem, problem.settings.prior))

    def iterated(self, problem: Problem, scaled: Scaled, output: Output | None = None) -> Solution:
        settings = problem.settings
        basis = settings.basis
        bands = settings.bands or Bands(problem.y.new_zeros(problem.N, dtype=torch.int64))
        mixture: GroupedMixture | None = None
        prior = settings.prior
        if prior is None and basis is not None:
            mixture = basis.mixture(WORKING_POWER, bands, settings.joint)
        is_joint = prior is None and mixture is None and settings.joint and len(bands.sizes) == 1
        if is_joint:
            prior = mixture = JointMixture(WORKING_POWER, bands, settings.nonnegative)
        elif prior is None:
            prior = mixture = mixture or GroupedMixture(
                WORKING_POWER, bands, settings.nonnegative, settings.joint
            )
        elif settings.joint:
            prior = JointPrior(prior)
        parameters = Parameters(scaled, prior, mixture)
        is_joint = is_joint and output is None
        if is_joint:
            _bound_noise(problem, parameters)
        solution, _ = iterate(problem, parameters, self.schedule(problem), output=output)
        if is_joint and problem.noise_var is not None:  # which the diagnostics hold it to
            solution.noise_var = (scaled.noise_var * scaled.size**2).flatten()
        solution.nonnegative += settings.nonnegative
        return solution


def _bound_noise(problem: Problem, parameters: Parameters) -> None:
    """On a shared support, let the noise come down from above, as far as what is known of it.

    Spare entries mimic any noise that EM has not yet found. They also take in the interference of
    the first iterations, if a low noise is assumed from the start.
    """
    scaled = parameters.scaled
    y_power = energy(scaled.y) / problem.M
    if problem.noise_var is not None:
        scaled.least_noise = scaled.noise_var
        parameters.noise_var = scaled.noise_var.maximum(FIRST_NOISE * y_power)
        return
    is_cheap = problem.M**2 * problem.N <= _MOST_PRODUCTS
    if is_cheap and 2 * problem.count >= problem.M and problem.A.dense is not None:
        least = noise_from_covariance(problem.A.dense.stack[0], problem.y[0])
        parameters.least_mean_noise = least
        start = (least / scaled.size**2).minimum(y_power)
        parameters.noise_var = parameters.noise_var.maximum(start)


class MmvVamp(Vdamp):
    """With individual variances where the columns are coherent, if they fit into memory."""

    name = "joint"

    def can_solve(self, problem: Problem) -> bool:
        return problem.settings.joint

    def coherence_limit(self, problem: Problem) -> float | None:
        """Several signals on one support together tell coherent columns apart."""
        too_coherent = self.schedule(problem).average and problem.is_coherent
        decisive = problem.settings.joint and problem.count >= LEAST_POOLED and not too_coherent
        return None if decisive else super().coherence_limit(problem)

    def schedule(self, problem: Problem) -> Schedule:
        fits = problem.count * problem.N**2 <= _FACTOR_ENTRIES and problem.A.dense is not None
        settings = problem.settings
        if fits and settings.joint and settings.bands is None and problem.is_coherent:
            return INDIVIDUAL
        return super().schedule(problem)


class Gvamp(MmvVamp):
    """For a likelihood, with or without bands and a joint support."""

    name = "generalized"

    def can_solve(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        reading = problem.reading
        assert reading is not None
        scaled = Scaled(problem, problem.settings.prior)
        output = Output(reading, scaled.size, reading.first_offset)
        solution = self.iterated(problem, scaled, output)

        residual, freedom = output.fit()
        squared_residual = (energy(residual) / freedom / output.noise_var).flatten() * problem.M
        solution.flag(~explains_y(squared_residual, problem.M, 1.0), Flag.LARGE_RESIDUAL)
        offset = torch.as_tensor(output.offset)[0]
        solution.offset += offset[:, 0] + 1j * offset[:, -1] * (reading.offsets == 2)
        outliers = output.likelihood.outlier_probability(reading.y, output.belief)
        if outliers is not None:
            solution.outliers += outliers[0].tile(problem.M // outliers.shape[-1])
        if reading.likelihood.scale_free and problem.settings.prior is None:  # so x has the norm 1
            factor = energy(solution.mean).rsqrt().nan_to_num(posinf=1)
            solution.mean *= factor
            solution.offset *= factor[:, 0]
            solution.variance *= factor**2
            solution.noise_var *= factor[:, 0] ** 2
        yield solution


# The noise of many signals on one support, from their covariance (M-SBL; Wipf and Rao, 2007).
#
# The covariance of y is C = σn² I + A diag(γ) Aᴴ. It has M (M + 1) / 2 entries, so it shows the
# noise even where more entries are active than there are measurements, and no single y leaves a
# residual.


def noise_from_covariance(A: Tensor, y: Tensor) -> float:
    """For A (M, N) and signals y (S, M), by maximum likelihood on the entries that matter."""
    M, N = A.shape
    sample = y.mT @ y.conj() / len(y)
    level = float(power(y).mean())
    identity = torch.eye(M, dtype=A.dtype, device=A.device)
    noise_var = level / 2
    A = A / power(A).sum(0).sqrt().clamp_min(1e-300)
    variances = A.real.new_full((N,), M * level / 2 / N)
    for steps in _STEPS:
        for _ in range(steps):
            inverse = torch.linalg.inv(noise_var * identity + (A * variances) @ A.mH)
            whitened = inverse @ A
            expected = (A.conj() * whitened).sum(0).real.clamp_min(1e-300)
            found = (whitened.conj() * (sample @ whitened)).sum(0).real
            left = (1 - variances * expected).clamp_min(_LEAST_NOISE)
            variances = variances * found / expected
            ratio = (inverse @ sample @ inverse).trace().real / inverse.trace().real
            noise_var = max(noise_var * float(ratio), _LEAST_NOISE * level)
        # Spare entries would mimic the noise. One stays if it gains more than naming it costs.
        excess = (found / expected / left).clamp_min(1)
        gain = half_dimension(y) * len(y) * (excess - 1 - excess.log())
        kept = gain > math.log(N) + math.log(len(y)) / 2
        A, variances = A[:, kept], variances[kept]
    return noise_var
