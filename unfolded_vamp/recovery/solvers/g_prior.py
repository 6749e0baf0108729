"""Regression under Zellner's g-prior (1986), for effects that are large and nearly cancel.

The powers of one variable are nearly collinear, and a curve needs huge coefficients on all of them.
Every prior with independent entries pays dearly for those. This one is about the fit A x instead,

    x ~ N(0, g σn² (Aᴴ A)⁻¹),    so that y ~ N(0, σn² (I + g P)),

where P projects on the columns of A. The estimate is that of least squares, times g / (1 + g).
"""

import math
from collections.abc import Iterator

import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.recovery.orthogonal_least_squares import extended_bic
from unfolded_vamp.recovery.problem import LEAST_NOISE, Problem, Scaled
from unfolded_vamp.recovery.solution import DECISIVE, Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver

_STEP = 0.25  # of the grid of ln g: finer than the evidence can tell
_WIDTH = 20.0  # of the prior on ln g: the fit may lie up to four decades above the noise
_RANK = 1e-11  # of the largest singular value. Smaller ones are rounding


class GPrior(Solver):
    """The evidence decides how far this answer replaces the sparse one."""

    name = "collinear"

    def can_solve(self, problem: Problem) -> bool:
        return problem.settings.prior is None and not problem.settings.nonnegative

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        scaled = Scaled(problem, None)
        assert scaled.A.dense is not None
        # From A itself, since its Gram matrix has lost the weak directions.
        U, s, Vh = torch.linalg.svd(scaled.A.dense.stack[0], full_matrices=False)
        rank = int((s > _RANK * s[0]).sum())
        U, inverse = U[:, :rank], Vh[:rank].conj() / s[:rank, None]
        y = scaled.y[0]
        z = y @ U.conj()
        outside = energy(y - z @ U.mT).maximum(LEAST_NOISE * energy(y))

        g = torch.arange(0, math.log(problem.M / LEAST_NOISE), _STEP).to(s).exp()
        squared_residual = outside + energy(z) / (1 + g)
        noise_var = (
            squared_residual / problem.M if problem.noise_var is None else scaled.noise_var[0]
        )
        costs = squared_residual / noise_var + problem.M * noise_var.log() + rank * g.log1p()
        best = costs.argmin(1, keepdim=True)
        noise_var = noise_var.expand_as(costs).gather(1, best)
        shrinking = g[best] / (1 + g[best])
        mean = shrinking * z @ inverse
        variance = shrinking * noise_var * power(inverse).sum(0)
        # Where columns depend on each other exactly, y does not tell how they share their effect.
        variance = variance + power(mean) * power(Vh[rank:]).sum(0)

        _, factor = scaled.scales(by_column=True)
        support = (scaled.A.norms.flatten() > 0).expand_as(variance).to(variance)
        posterior = Posterior(mean, variance, support).scaled(factor)
        solution = Solution.of(problem, posterior, noise_var * scaled.size[0] ** 2, 1)
        solution.evidence = (-problem.h * costs).logsumexp(1) + math.log(_STEP / _WIDTH)
        solution.by_column += len(problem.unit_hypotheses()) > 1

        # A sound answer would win by its rank alone. So it takes on the doubts about the earlier
        # one, unless it clearly leads; and one that failed is compared by an information criterion.
        failed = earlier.has(Flag.FAILED)
        leads = solution.evidence > earlier.evidence + DECISIVE
        solution.flags = (earlier.flags & int(Flag.APPROXIMATE)) * ~(leads | failed)
        size = torch.full_like(solution.evidence, rank)
        left = (outside * scaled.size[0] ** 2)[:, 0]
        cost = extended_bic(left, problem.energies, size, problem.M, problem.N, problem.h)
        solution.flag(failed & (-cost < earlier.evidence), Flag.UNSOLVED)
        yield solution
