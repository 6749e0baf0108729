"""VAMP with one variance and one prior for each subband, as in VDAMP (Millard et al., 2020)."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.linalg.krylov import steps
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.network.output import Output
from unfolded_vamp.priors.grouped import GroupedMixture
from unfolded_vamp.priors.joint import JointMixture, JointPrior
from unfolded_vamp.priors.wavelet import WaveletMixture
from unfolded_vamp.recovery.covariance_fit import noise_from_covariance
from unfolded_vamp.recovery.problem import (
    CHUNK_ENTRIES,
    COHERENT,
    FIRST_NOISE,
    LEAST_NOISE,
    WORKING_POWER,
    Problem,
    Scaled,
)
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_vamp import Parameters, Schedule, iterate

# Imaging operators are far from random, and make the estimates swing: hence the small d. Fine
# detail looks much like noise, so plain EM would creep on for ever, for less than 0.1 dB.
_IN_SUBBANDS = Schedule(d=0.5, overrelaxation=3)
_MOST_PRODUCTS = 2**26  # in a step of the fit of a covariance, which then takes a second or two
_UNMEASURED = 0.02  # of a typical energy. Coarse wavelets stay above it if pixels miss at random
_DENSER = 1.2  # times the ℓ1 norm of least squares. Sound estimates of photographs have 0.3 to 1.05
_LEAST_SQUARES_STEPS = 10  # of conjugate gradients. A Fourier mask needs two


class Vdamp(Solver):
    """For `bands` and `basis`. Its subclasses serve a joint support and likelihoods."""

    name = "bands"

    def can_solve(self, problem: Problem) -> bool:
        return not (problem.settings.joint or self.has_holes(problem))

    def chunk_size(self, problem: Problem) -> int:
        return problem.count if problem.settings.joint else 2 * CHUNK_ENTRIES // problem.N

    def coherence_limit(self, problem: Problem) -> float | None:
        return COHERENT if problem.settings.basis is None and problem.A.dense is not None else None

    def schedule(self, problem: Problem) -> Schedule:
        bands = problem.settings.bands
        return Schedule(d=0.7) if bands is None else _IN_SUBBANDS._replace(bands=bands)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        settings = problem.settings
        solution = self.iterated(problem, Scaled(problem, settings.prior))
        if settings.basis is not None and settings.prior is None:
            solution.flag(_is_denser_than_least_squares(problem, solution.mean), Flag.REFUTED)
        yield solution

    def iterated(self, problem: Problem, scaled: Scaled, output: Output | None = None) -> Solution:
        settings = problem.settings
        basis = settings.basis
        bands = settings.bands or Bands(problem.y.new_zeros(problem.N, dtype=torch.int64))
        mixture: GroupedMixture | None = None
        prior = settings.prior
        has_shifts = basis is not None and basis.shifts
        is_joint = prior is None and settings.joint and len(bands.sizes) == 1 and not has_shifts
        if is_joint:
            prior = mixture = JointMixture(WORKING_POWER, bands, settings.nonnegative)
        elif prior is None and basis is not None and has_shifts:
            prior = mixture = WaveletMixture(WORKING_POWER, basis, bands, settings.joint)
        elif prior is None:
            prior = mixture = GroupedMixture(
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

    @staticmethod
    def has_holes(problem: Problem) -> bool:
        """Whether wavelets of one subband are measured in wholly different degrees."""
        basis = problem.settings.basis
        bands = problem.settings.bands
        if basis is None or bands is None or not basis.shifts or problem.settings.prior is not None:
            return False
        energies = problem.column_energies
        coarse = bands.spread(bands.sizes) < bands.sizes.max() / 1.5  # all but the finest level
        if (coarse & (energies < _UNMEASURED * bands.pooled(energies))).any():
            return True
        # Or single pixels are missing. For a mask Aᴴ A is diagonal, so that any probe shows it.
        probes = signs(2, problem.N, problem.y.dtype, problem.y.device)
        images = basis.dual(problem.A.adjoint(problem.A.forward(basis.analyse(probes))))
        first, second = (probes * images)[0].real
        is_mask = energy(first - second) < _UNMEASURED * energy(first)
        return bool(is_mask and first.min() < _UNMEASURED * first.mean())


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


def _is_denser_than_least_squares(problem: Problem, x: Tensor) -> Tensor:
    """For each signal, whether plain least squares fits y as well with clearly sparser details.

    Under Cartesian lines, few coefficients alias onto each other, so their error is far from
    Gaussian. EM may then take it for signal, and the estimate grows in the null space of A.
    """
    assert problem.settings.bands is not None
    A, y = problem.A, problem.y
    plain = torch.zeros_like(x)
    misfit = energy(problem.residual(x))
    gradient = A.adjoint(y)
    search = steps(lambda v: A.adjoint(A.forward(v)), gradient, LEAST_NOISE**2 * energy(gradient))
    for length, direction, _ in islice(search, _LEAST_SQUARES_STEPS):
        plain += (length * direction)[0]
    details = problem.settings.bands.labels > 0
    denser = x[:, details].abs().sum(-1) > _DENSER * plain[:, details].abs().sum(-1)
    return denser & (energy(problem.residual(plain)) <= misfit)[:, 0]
