"""Expectation propagation (Minka, 2001): VAMP with a variance for each entry."""

from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solvers.em_gm_vamp import EmGmVamp
from unfolded_vamp.recovery.solvers.em_vamp import Schedule

MOST_INDIVIDUAL = 1024  # N. A signal then takes some ten seconds
INDIVIDUAL = Schedule(d=0.4, average=False)  # single variances swing more than their mean
_FRACTION = 2.0  # e, where columns are coherent. Elsewhere it only makes the variances too small
_COHERENCE = 0.9  # up to which individual variances stay honest


class ExpectationPropagation(EmGmVamp):
    """For priors and sizes that the sampler cannot take."""

    name = "individual"

    def can_solve(self, problem: Problem) -> bool:
        return problem.N <= MOST_INDIVIDUAL and problem.A.dense is not None

    def chunk_size(self, problem: Problem) -> int:
        return 4 * (MOST_INDIVIDUAL // problem.N) ** 2  # 32 MB of N x N factors

    def coherence_limit(self, problem: Problem) -> float:
        return _COHERENCE

    def schedule(self, problem: Problem) -> Schedule:
        return INDIVIDUAL._replace(e=_FRACTION) if problem.is_coherent else INDIVIDUAL
