"""What a solver gives, what may be wrong with it, and the choice between two by their evidence."""

import math
from dataclasses import dataclass, field
from enum import IntFlag, auto

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.extension import FIRST_OWN_FLAG
from unfolded_vamp.recovery.problem import Problem

DECISIVE = 6.0  # nats below the best evidence, past which another has under 2% of its weight
_ROUGHNESS = 4.0  # nats, to which an evidence is good. So much of a lead counts half


class Flag(IntFlag):
    """The diagnostics. result.py explains each to the user."""

    LOW_SNR = auto()  # much of x is undetermined, but no solver would find more
    HIGH_VARIANCE = auto()
    AMBIGUOUS = auto()  # the support is not clear, and there is an evidence to weigh another by
    WEAK_EFFECTS = auto()  # many entries may be faint, which spare rows can tell from noise
    STALLED = auto()  # the entries hide each other, more than the noise hides them
    CORRELATED = auto()  # two columns may be standing in for the one between them
    COLLINEAR = auto()  # large effects may cancel, which spare rows can tell by the evidence
    COLOURED_NOISE = auto()
    UNKNOWN_NOISE = auto()
    UNFINISHED = auto()  # tol was not met, but the iterate wavers well within its variance
    COHERENT = auto()
    FEW_ROWS = auto()
    UNMIXED = auto()
    MISMATCH = auto()  # of the signal and the batch's prior or noise
    NO_FIXED_POINT = auto()
    LARGE_RESIDUAL = auto()
    REFUTED = auto()  # by a plain fit that leaves far less noise, or is far sparser
    OUT_OF_DISTRIBUTION = auto()
    OTHER_MATRIX = auto()
    UNSOLVED = auto()
    AVERAGED = auto()  # by a model, over columns that are coherent
    DRIFT = auto()

    # A posterior whose variances may be too small, and none at all.
    APPROXIMATE = COHERENT | FEW_ROWS | UNMIXED | MISMATCH | AVERAGED
    UNTRAINED = OUT_OF_DISTRIBUTION | OTHER_MATRIX
    OF_EXTENSION = 0xFF * FIRST_OWN_FLAG
    FAILED = NO_FIXED_POINT | LARGE_RESIDUAL | REFUTED | UNTRAINED | UNSOLVED | OF_EXTENSION


@dataclass
class Solution:
    """A posterior (S, N) in the problem's units, and for each of its signals (S,) how it arose.

    Attributes:
        evidence: ln p(y) up to a constant, or −inf where the solver does not know it.
        method: the place of its solver's name in `policy.methods()`.
        nonnegative: the probability that x was taken as non-negative.
        by_column: the probability that x was taken to scale inversely to the column norms.
        offset: the constant that is added to A x, held as a complex number while solving.
        outliers: each measurement's probability of being one (S, M), or else of the shape (S, 0).
        llr: from a model whose x has bits (S, N, bits), or else of the shape (S, N, 0).
        prior: the one that a solver used for all of its signals, if there is such.
    """

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    noise_var: Tensor
    flags: Tensor
    evidence: Tensor
    method: Tensor
    n_iter: Tensor
    nonnegative: Tensor
    by_column: Tensor
    offset: Tensor
    outliers: Tensor
    llr: Tensor
    prior: Prior | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, problem: Problem, posterior: Posterior, noise_var: Tensor, n_iter: int
    ) -> "Solution":
        """A solution with no flag and no evidence yet, from tensors in any batch shape."""
        mean = posterior.mean.reshape(-1, problem.N).to(problem.y.dtype)
        variance, support = (part.reshape(mean.shape).to(mean.real.dtype) for part in posterior[1:])
        zeros = variance.new_zeros(len(mean))
        whole = zeros.long()
        reading = problem.reading
        has_outliers = reading and reading.likelihood.has_outliers and not problem.settings.model
        outliers = zeros.new_zeros(len(mean), problem.M if has_outliers else 0)
        llr = zeros.new_zeros(*mean.shape, 0)
        return cls(
            mean, variance, support, zeros + noise_var.flatten(), whole, zeros - math.inf,
            whole.clone(), whole + n_iter, zeros, zeros.clone(), zeros + 0j, outliers, llr,
        )  # fmt: skip

    @classmethod
    def unsolved(cls, problem: Problem) -> "Solution":
        x = problem.y.new_zeros(problem.count, problem.N)
        posterior = Posterior(x, torch.zeros_like(x.real), torch.zeros_like(x.real))
        solution = cls.of(problem, posterior, x.real.new_zeros(()), 0)
        solution.flag(True, Flag.UNSOLVED)
        return solution

    @classmethod
    def joined(cls, parts: list["Solution"]) -> "Solution":
        columns = zip(*(part.tensors() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, columns), prior=parts[0].prior)

    def tensors(self) -> list[Tensor]:
        return [value for value in vars(self).values() if isinstance(value, Tensor)]

    def __getitem__(self, signals: Tensor) -> "Solution":
        return Solution(*(values[signals] for values in self.tensors()), prior=self.prior)

    def __setitem__(self, signals: Tensor, other: "Solution") -> None:
        for ours, theirs in zip(self.tensors(), other.tensors(), strict=True):
            ours[signals] = theirs

    def flag(self, where: Tensor | bool, flag: int) -> None:
        self.flags |= where * int(flag)

    def has(self, flags: int) -> Tensor:
        """For each signal, whether it has any of these flags."""
        return self.flags & int(flags) != 0

    @property
    def rank(self) -> Tensor:
        """0 for a sound posterior, 1 for an approximate one, 2 for a failure, 3 for nothing."""
        failed = self.has(Flag.FAILED).long()
        return self.has(Flag.APPROXIMATE | Flag.FAILED) + failed + self.has(Flag.UNSOLVED)

    def combined(self, other: "Solution") -> "Solution":
        """The better rank's posterior. Within a rank, the average by the evidence."""
        if self.has(Flag.UNSOLVED).all():
            return other
        share = log_odds(other.evidence - self.evidence).sigmoid()
        share = torch.where(share.isnan(), self.rank > 0, share)  # if neither has an evidence
        share = torch.where(self.has(Flag.FAILED), share.round(), share)
        share = torch.where(self.rank == other.rank, share, other.rank < self.rank)[:, None]
        wins = share[:, 0] > 0.5
        result = self[torch.arange(len(wins))]
        result.prior = self.prior or other.prior
        result[wins] = other[wins]
        both = ((share > 0) & (share < 1))[:, 0]
        ours, theirs, share = self[both], other[both], share[both]
        result.evidence[both] = ours.evidence.logaddexp(theirs.evidence)
        step = theirs.mean - ours.mean
        result.mean[both] = ours.mean + share * step
        apart = share * (1 - share) * power(step)
        result.variance[both] = ours.variance.lerp(theirs.variance, share) + apart
        support = ours.support_probability.lerp(theirs.support_probability, share)
        result.support_probability[both] = support
        return result


def log_odds(lead: Tensor) -> Tensor:
    """The log odds between two solutions, from the difference of their evidences."""
    return lead - lead.clamp(-_ROUGHNESS, _ROUGHNESS) / 2
