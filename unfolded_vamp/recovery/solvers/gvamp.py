"""Generalised VAMP (Schniter, Rangan and Fletcher, 2016), with EM for all that is open."""

from collections.abc import Iterator

import torch

from unfolded_vamp.core.misfit import allowed_misfit
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.network.output import Output
from unfolded_vamp.recovery.problem import Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.mmv_vamp import MmvVamp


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
        misfit = (energy(residual) / freedom / output.noise_var).flatten() * problem.M
        solution.flag(~(misfit <= allowed_misfit(problem.M)), Flag.MISFIT)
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
