"""EM-VAMP with a Gaussian mixture (Vila and Schniter, 2013), and average variances.

Each signal has its own scale, noise and weights, which are partially pooled over the batch.
"""

from collections.abc import Iterator

from unfolded_vamp.core.tensors import energy
from unfolded_vamp.recovery.mixtures import SIGN_ODDS, PooledMixture
from unfolded_vamp.recovery.problem import COHERENT, WORKING_POWER, Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_vamp import Parameters, Schedule, iterate, log_evidence

_FITTED_WEIGHT = 2.0  # nats that EM gains by chance, or that a sampler pays, per weight in use
_MISJUDGED = 3.0  # times its variance, which the error of a poor estimate may reach
MOST_INDIVIDUAL = 1024  # N. A signal then takes some ten seconds
INDIVIDUAL = Schedule(d=0.4, average=False)  # single variances swing more than their mean
_FRACTION = 2.0  # e, where columns are coherent. Elsewhere it only makes the variances too small
_COHERENCE = 0.9  # up to which individual variances stay honest


class EmGmVamp(Solver):
    """It runs once for each hypothesis on the signs and the units of x."""

    name = "mixture"

    def coherence_limit(self, problem: Problem) -> float:
        return COHERENT

    def schedule(self, problem: Problem) -> Schedule:
        return Schedule(d=0.7)  # a prior that changes as it goes needs more damping

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        settings = problem.settings
        if settings.prior is not None:
            yield self._solved(problem, False, False)
            return
        signed = Solution.unsolved(problem)
        for by_column in [] if settings.nonnegative else problem.unit_hypotheses():
            found = self._solved(problem, False, by_column)
            yield found
            signed = signed.combined(found)
        # Were x ≥ 0, the negative part of an estimate would be no larger than its error.
        negative = energy(signed.mean.real.clamp_max(0))[:, 0]
        plausible = (negative < _MISJUDGED * signed.variance.sum(-1)) | signed.has(Flag.FAILED)
        plausible &= ~signed.has(Flag.WEAK_EFFECTS)  # whose signs y cannot tell
        columns = (plausible | (plausible.double().mean() > 0.5)).nonzero()[:, 0]
        for by_column in problem.unit_hypotheses() if len(columns) and problem.h < 1 else []:
            found = Solution.unsolved(problem)
            found[columns] = self._solved(problem.of(columns), True, by_column)
            yield found

    def _solved(self, problem: Problem, nonnegative: bool, by_column: bool) -> Solution:
        prior = problem.settings.prior
        scaled = Scaled(problem, prior)
        mixture = None
        if prior is None:
            prior = mixture = PooledMixture(WORKING_POWER, problem.N, scaled.noise_var, nonnegative)
        parameters = Parameters(scaled, prior, mixture)
        solution, point = iterate(problem, parameters, self.schedule(problem), by_column)
        solution.nonnegative += nonnegative
        if (evidence := log_evidence(point)) is not None:
            if mixture is not None:
                evidence -= _FITTED_WEIGHT * mixture.parameter_count() / problem.count**0.5
            solution.flag(~evidence.isfinite(), Flag.NO_FIXED_POINT)
            solution.evidence = evidence + SIGN_ODDS * (
                nonnegative and not problem.settings.nonnegative
            )
        return solution


class ExpectationPropagation(EmGmVamp):
    """VAMP with a variance for each entry (Minka, 2001), where the sampler cannot run."""

    name = "individual"

    def can_solve(self, problem: Problem) -> bool:
        return problem.N <= MOST_INDIVIDUAL and problem.A.dense is not None

    def chunk_size(self, problem: Problem) -> int:
        return 4 * (MOST_INDIVIDUAL // problem.N) ** 2  # 32 MB of N x N factors

    def coherence_limit(self, problem: Problem) -> float:
        return _COHERENCE

    def schedule(self, problem: Problem) -> Schedule:
        return INDIVIDUAL._replace(e=_FRACTION) if problem.is_coherent else INDIVIDUAL
