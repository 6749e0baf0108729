"""Ridge regression, tuned by its evidence (MacKay, 1992), for effects that are many and small.

A spike shrinks such effects away. The evidence decides how far this answer replaces the sparse one.
"""

import math
from collections.abc import Iterator

import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.recovery.problem import LEAST_NOISE, Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver

_STEP = 0.25  # of the grid of ln σn² over an entry's variance: finer than the evidence can tell
_WIDTH = 10.0  # of the prior on that logarithm: an effect may lie within two decades of the noise
_FLAT = 30.0  # times less than the least eigenvalue. Below that, a wide A fits y exactly anyway


class BayesianRidge(Solver):
    """The support probabilities and the diagnostics stay those of the sparse answer."""

    name = "ridge"

    def can_solve(self, problem: Problem) -> bool:
        blind = problem.settings.prior is None and not problem.settings.nonnegative
        return blind and problem.A.dense is not None

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        scaled = Scaled(problem, None)
        assert scaled.A.dense is not None
        U, w, B = (part[0] for part in scaled.A.dense.spectrum)
        y = scaled.y[0]
        z = y @ U.conj()
        least = max(LEAST_NOISE * w.max(), w.min() / _FLAT if problem.M <= problem.N else 0)
        ratios = torch.arange(math.log(least), math.log(problem.N * w.max()), _STEP).to(w).exp()

        # With r = σn² / variance, y has the covariance σn² (I + A Aᴴ / r).
        squared_residual = power(z) @ (ratios / (w.mT + ratios)) + energy(y - z @ U.mT)
        noise_var = (
            squared_residual / problem.M if problem.noise_var is None else scaled.noise_var[0]
        )
        costs = (
            squared_residual / noise_var
            + problem.M * noise_var.log()
            + (w.mT / ratios).log1p().sum(0)
        )
        best = costs.argmin(1, keepdim=True)
        noise_var = noise_var.expand_as(costs).gather(1, best)
        gains = 1 / (w + ratios[best])
        mean = (gains * z) @ B.conj()
        variance = noise_var / ratios[best] * (1 - gains @ power(B)).clamp_min(0)

        _, factor = scaled.scales(by_column=True)
        posterior = Posterior(mean, variance, earlier.support_probability).scaled(factor)
        solution = Solution.of(problem, posterior, noise_var * scaled.size[0] ** 2, 1)
        solution.evidence = (-problem.h * costs).logsumexp(1) + math.log(_STEP / _WIDTH)
        solution.flags = earlier.flags.clone()
        solution.flag(earlier.has(Flag.FAILED), Flag.UNSOLVED)
        solution.by_column += len(problem.unit_hypotheses()) > 1
        yield solution
