"""EM-VAMP with a Bernoulli-Gaussian prior (Vila and Schniter, 2011), and average variances.

One prior and one noise serve the whole batch. It is far the cheapest solver, and at the Bayes limit
where its assumptions hold.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, slab_of
from unfolded_vamp.priors.network_prior import working_copy
from unfolded_vamp.priors.scale_mixture import fitted_weights
from unfolded_vamp.recovery.mixtures import GRID_RATIO
from unfolded_vamp.recovery.problem import CHUNK_ENTRIES, COHERENT, Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_vamp import FixedPoint, Parameters, Schedule, iterate

_FIRST_SPARSITY = 0.1  # non-zeros per measurement at the start of EM: safely within VAMP's reach
_UNEVEN = 3.0  # the deviation of ln ‖y‖². With one prior it is at most about 2.2
_QUORUM = 0.9  # of the signals. The slowest few go on to the next pass
_DAMPED = Schedule(d=0.85, max_iter=60, quorum=_QUORUM)  # past these, a mixture is the better bet
_UNDAMPED = Schedule(d=1.0, max_iter=12, quorum=_QUORUM)  # easy signals converge in about six
_OPEN = Flag.FAILED | Flag.UNFINISHED
_ENTRIES = 2**13  # that are enough for the tests
_BY_CHANCE = 2.0  # nats that a mixture gains on a Bernoulli-Gaussian signal once in thirty tries
_WORTHWHILE = 0.06  # nats per non-zero. Laplace amplitudes gain less, and no accuracy
_PRECISE = 0.05  # of the energy of x. Under a smaller error, its signs would gain next to nothing


class SharedFit(NamedTuple):
    """The parameters, and EM's last iteration on the signals `columns`."""

    prior: Prior
    noise_var: Tensor
    columns: Tensor
    solution: Solution
    point: FixedPoint


class EmBgVamp(Solver):
    """EM runs on a sample of the signals, and the others take its parameters."""

    name = "average"
    takes_matrices = True

    def can_solve(self, problem: Problem) -> bool:
        settings = problem.settings
        energies = problem.energies[problem.energies > 0].log()
        uneven = settings.prior is None and bool(energies.std(correction=0) > _UNEVEN)
        return settings.has_open_prior or not (
            settings.nonnegative or uneven or problem.is_coherent
        )

    def chunk_size(self, problem: Problem) -> int:
        return problem.count

    def coherence_limit(self, problem: Problem) -> float:
        return COHERENT

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        settings = problem.settings
        solution = Solution.unsolved(problem)
        prior = settings.prior
        known = problem
        if prior is None or not problem.is_known:
            fit = fit_shared(problem, prior)
            solution[problem.places(fit.columns)] = fit.solution
            if settings.has_open_prior:
                settings.prior = fit.prior
            if prior is None and not slab_suits(fit.prior, fit.point.extrinsic):
                solution.flag(True, Flag.MISMATCH)
                yield solution
                return
            prior = fit.prior
            known = replace(problem, noise_var=fit.noise_var)
        _finish(known, prior, solution)
        solution.prior = prior
        yield solution


def fit_shared(problem: Problem, prior: Prior | None) -> SharedFit:
    """Estimate what is open, from a sample that spans the energies. None stands for any slab."""
    K, S, M = problem.y.shape
    size = min(S, math.ceil(CHUNK_ENTRIES / (K * problem.N)))  # gives each parameter to about 3%
    order = problem.energies.view(K, S).sum(0).argsort(stable=True)
    columns = order[((torch.arange(size) + 0.5) * (S / size)).long()]
    sample = problem.of(columns)
    rho = min(0.5, _FIRST_SPARSITY * M / problem.N)
    start = prior or BernoulliGaussian(rho, (sample.x_power or 1.0) / rho)
    fits_prior = prior is None or prior.needs_fitting
    parameters = Parameters(Scaled(sample, start), start, fits_prior=fits_prior, shared=True)
    solution, point = iterate(sample, parameters, _DAMPED)
    noise_var = solution.noise_var.median().expand(K, S, 1)
    noise_var = noise_var if problem.noise_var is None else problem.noise_var
    return SharedFit(parameters.prior, noise_var, columns, solution, point)


def _finish(problem: Problem, prior: Prior, solution: Solution) -> None:
    """Iterate the signals that have not converged, in place, with the parameters fixed."""
    K, S, _ = problem.y.shape
    assert problem.noise_var is not None
    # Single precision halves the time, where the noise hides its rounding.
    rounding = 100 * torch.finfo(torch.float32).eps * problem.energies.max()
    single = problem.settings.single or bool(problem.M * problem.noise_var.min() > rounding)
    for schedule in (_UNDAMPED, _DAMPED._replace(quorum=1)):
        left = solution.has(_OPEN).view(K, S).any(0).nonzero()[:, 0]
        size = max(1, 2 * CHUNK_ENTRIES // (K * problem.N))
        for columns in left.split(size) if len(left) else ():
            part = problem.of(columns)
            scaled = Scaled(part, prior)
            scaled = scaled.in_single_precision() if single and schedule is _UNDAMPED else scaled
            own = working_copy(prior, scaled.y.dtype, scaled.y.device)
            found, _ = iterate(part, Parameters(scaled, own), schedule)
            places = problem.places(columns)
            failed = solution.has(_OPEN)[places]
            solution[places[failed]] = found if failed.all() else found[failed]


def slab_suits(prior: Prior, belief: Belief) -> bool:
    """For a Bernoulli-Gaussian `prior` that was fitted to `belief`, of the shape (K, S, N)."""
    slab = slab_of(prior)
    assert slab is not None
    rho, variance = slab
    stride = math.ceil(belief.mean.numel() / _ENTRIES)
    mean, precision = (part.expand_as(belief.mean) for part in (belief.mean, belief.precision))
    belief = Belief(
        mean.flatten(0, 1)[::stride].flatten(), precision.flatten(0, 1)[::stride].flatten()
    )
    estimate, errors, support = prior.posterior(belief)
    bar = _BY_CHANCE + _WORTHWHILE * support.sum()
    standardized = belief.mean * belief.precision.sqrt()

    # Against the same slab, folded onto x ≥ 0.
    if not mean.is_complex() and errors.sum() > _PRECISE * power(estimate).sum():
        positive = torch.special.ndtr(standardized / (1 + 1 / (variance * belief.precision)).sqrt())
        if (1 + support * (2 * positive - 1)).log().sum() > bar:
            return False

    # Against the slab together with Gaussians of all sizes above the noise.
    squares = power(standardized)
    steps = torch.arange(math.ceil(math.log(2 + float(squares.max()), GRID_RATIO))).to(squares)
    grid = (2 * GRID_RATIO**steps)[:, None].expand(-1, len(squares))
    totals = 1 + torch.cat([0 * grid[:1], variance * belief.precision[None], grid])
    logits = -half_dimension(mean) * (totals.log() + squares / totals)
    likelihoods = logits.softmax(0)
    start = squares.new_tensor([1 - rho, rho, *[rho / len(steps)] * len(steps)])
    ratios = fitted_weights(likelihoods, start) @ likelihoods / (start[:2] @ likelihoods[:2])
    return bool(ratios.log().sum() <= bar)
