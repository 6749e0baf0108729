"""VAMP for multiple measurement vectors, which share a support (Ziniel and Schniter, 2013)."""

from unfolded_vamp.priors.adaptive import LEAST_POOLED
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solvers.em_vamp import Schedule
from unfolded_vamp.recovery.solvers.expectation_propagation import INDIVIDUAL
from unfolded_vamp.recovery.solvers.vdamp import Vdamp

_FACTOR_ENTRIES = 2**25  # of the N x N factors of all signals: 256 MB


class MmvVamp(Vdamp):
    """With individual variances where the columns are coherent, if they fit into memory."""

    name = "joint"

    def can_solve(self, problem: Problem) -> bool:
        return problem.settings.joint and not self.has_holes(problem)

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
