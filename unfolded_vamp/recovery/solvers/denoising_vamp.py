"""Denoising VAMP (Schniter, Rangan and Fletcher, 2016), for a prior on whole images."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.problem import LEAST_NOISE, Problem, Scaled
from unfolded_vamp.recovery.solution import Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_vamp import Parameters, Schedule, iterate

_SCHEDULE = Schedule(d=0.5)  # imaging operators are far from random, and make the estimates swing


class DenoisingVamp(Solver):
    """Each image starts from the uniform grey that fits y best."""

    name = "denoiser"

    def chunk_size(self, problem: Problem) -> int:
        return 1

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        assert problem.settings.prior is not None
        y = problem.y
        total = problem.column_energies.sum()
        uniform = problem.A.forward(y.new_ones(1, 1, problem.N))
        # One pixel's energy regularises it, and leaves the level at 0 where A does not measure it.
        level = (uniform.conj() * y).sum() / (energy(uniform).sum() + total / problem.N)
        left = energy(y - level * uniform) + LEAST_NOISE * energy(y)
        prior = _Started(problem.settings.prior, level, left.sum() / total)
        yield iterate(problem, Parameters(Scaled(problem, prior), prior), _SCHEDULE)[0]


@dataclass(frozen=True)
class _Started(Prior):
    """A denoiser, with the mean and the variance that it does not know itself."""

    denoiser: Prior
    mean: Tensor
    variance: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance

    def posterior(self, belief: Belief) -> Posterior:
        return self.denoiser.posterior(belief)
