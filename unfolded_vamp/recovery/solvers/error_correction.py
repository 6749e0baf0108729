"""Error correction (Wright and Ma, 2010): outliers as further sparse entries, for [A I]."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.gibbs import MOST_SAMPLED, Gibbs


class ErrorCorrection(Gibbs):
    """The sampler on that wider matrix. An unknown offset is one more column."""

    name = "sampled"

    def can_solve(self, problem: Problem) -> bool:
        reading = problem.reading
        assert reading is not None
        blind = problem.settings.prior is None and not problem.settings.joint
        small = problem.N + problem.M <= MOST_SAMPLED
        return reading.likelihood.has_outliers and blind and small and super().can_solve(problem)

    def chunk_size(self, problem: Problem) -> int:
        return 1  # since each signal has its own rows

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        reading = problem.reading
        assert reading is not None and reading.observed is not None
        M, N = problem.M, problem.N
        A = problem.A.to_dense().view(M, N)
        spikes = torch.eye(M).to(A)
        offsets = spikes.unflatten(1, (reading.offsets or 1, -1)).sum(-1)[:, : reading.offsets]
        extra = torch.cat([spikes, offsets / M**0.5], 1) * (A.norm() / N**0.5)
        signs = [1, -1] if problem.settings.nonnegative else [1]
        wide = torch.cat([A, *(sign * extra for sign in signs)], 1)
        rows = reading.observed[0, 0]
        weights = torch.as_tensor(reading.relative_noise).expand_as(reading.y)[0, 0, rows].rsqrt()
        y = (reading.y - reading.first_offset)[..., rows] * weights
        settings = replace(problem.settings, bands=None, basis=None)
        white = Problem(Dense(wide[rows] * weights[:, None]), y, problem.noise_var, settings)
        (found,) = super().solve(white, Solution.unsolved(white))

        parts = (found.mean, found.variance, found.support_probability)
        posterior = Posterior(*(part[:, :N] for part in parts))
        solution = Solution.of(problem, posterior, found.noise_var, int(found.n_iter))
        solution.flags = found.flags
        solution.evidence = found.evidence
        solution.outliers += found.support_probability[:, N:].view(len(signs), -1).sum(0)[:M] * rows
        solution.flag(2 * solution.outliers.sum() > rows.sum(), Flag.LARGE_RESIDUAL)
        yield solution
