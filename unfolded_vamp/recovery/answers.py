"""Candidate answers, the doubts about each, and the choice between them by their evidence."""

import math
from dataclasses import dataclass, fields
from enum import IntEnum, auto

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery.task import Task

METHODS = (
    "average",
    "mixture",
    "sampled",
    "individual",
    "model",
    "bands",
    "wiener",
    "joint",
    "generalized",
    "horseshoe",
)


class Doubt(IntEnum):
    """Why an answer may not be the last word, from the least to the gravest reason."""

    NONE = 0
    # A sound posterior, which says little.
    WEAK = auto()  # x is weak for a noise that is known, so no method would find more
    STALLED = auto()  # the entries hide each other, more than the noise hides them
    NEIGHBOURS = auto()  # two columns may be standing in for the one between them
    VAGUE = auto()  # much of x is undetermined
    NO_SPARE_ROWS = auto()  # x uses up the measurements, so none are left to tell the noise
    ALL_NOISE = auto()
    # A fixed point, whose variances may be too small.
    ALIKE_COLUMNS = auto()
    CROWDED = auto()  # more non-zeros than the sampler can hold
    FEW_ROWS = auto()  # VAMP's Gaussian beliefs rest on the central limit theorem
    ATYPICAL = auto()  # the signal is unlike the pooled prior and noise
    # No fixed point.
    UNSETTLED = auto()
    MISFIT = auto()
    UNFAMILIAR = auto()  # y is unlike the measurements that a model was trained on
    OTHER_MATRIX = auto()
    UNTRIED = auto()


def log_odds(lead: Tensor) -> Tensor:
    """An evidence is only good to a few nats, so the first four of a lead count half."""
    return lead - lead.clamp(-4, 4) / 2


def tier(doubt: Tensor) -> Tensor:
    """0 for a sound posterior, 1 for a fixed point, 2 for an iterate, and 3 for nothing."""
    starts = doubt.new_tensor([Doubt.ALIKE_COLUMNS, Doubt.UNSETTLED, Doubt.UNTRIED])
    return torch.bucketize(doubt, starts, right=True)


@dataclass
class Answers:
    """A posterior (S, N) in the user's units, and for each of its signals (S,) how it arose.

    Attributes:
        score: ln p(y / ‖y‖), the evidence, or a rough stand-in that is used within one tier.
        nonnegative: the probability that x was taken as non-negative.
        by_column: the probability that x was taken to scale inversely to the column norms.
    """

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    noise_var: Tensor
    doubt: Tensor
    score: Tensor
    method: Tensor
    n_iter: Tensor
    nonnegative: Tensor
    by_column: Tensor

    @classmethod
    def of(cls, posterior: Posterior, noise_var: Tensor, method: str, n_iter: int) -> "Answers":
        """Without a doubt or a score, so far."""
        zeros = torch.zeros_like(noise_var)
        whole = zeros.long()
        return cls(
            *posterior,
            noise_var=noise_var.clone(),
            doubt=whole,
            score=zeros - math.inf,
            method=whole + METHODS.index(method),
            n_iter=whole + n_iter,
            nonnegative=zeros,
            by_column=zeros.clone(),
        )

    @classmethod
    def untried(cls, task: Task) -> "Answers":
        shape = (task.y.shape[1], task.N)
        real = task.y.real
        posterior = Posterior(task.y.new_zeros(shape), real.new_zeros(shape), real.new_zeros(shape))
        answers = cls.of(posterior, real.new_zeros(shape[0]), METHODS[0], 0)
        answers.doubt += Doubt.UNTRIED
        return answers

    @classmethod
    def joined(cls, parts: list["Answers"]) -> "Answers":
        if len(parts) == 1:
            return parts[0]
        return cls(*(torch.cat([getattr(p, field.name) for p in parts]) for field in fields(cls)))

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.mean, self.variance, self.support_probability)

    def __getitem__(self, signals: Tensor | slice) -> "Answers":
        return Answers(*(values[signals] for values in vars(self).values()))

    def __setitem__(self, signals: Tensor | slice, other: "Answers") -> None:
        for name, values in vars(self).items():
            values[signals] = getattr(other, name)

    def rescale(self, factors: Tensor) -> None:
        """Multiply each signal's x and n by its factor, of the shape (S, 1)."""
        self.mean = self.mean * factors
        self.variance = self.variance * factors**2
        self.noise_var = self.noise_var * factors[:, 0] ** 2

    def suspect(self, where: Tensor | bool, doubt: Doubt) -> None:
        self.doubt = self.doubt.maximum(torch.as_tensor(where).to(self.doubt) * doubt)

    def weighed_with(self, other: "Answers") -> "Answers":
        """The better tier's answer. Within a tier, the average in proportion to the evidence."""
        lead = log_odds((other.score - self.score).nan_to_num(0))
        ours = tier(self.doubt)
        theirs = tier(other.doubt)
        share = torch.where(ours == theirs, lead.sigmoid(), (theirs < ours).double())
        share = torch.where(ours > 1, share.round(), share)  # iterates have no evidence to weigh
        wins = share > 0.5
        result = Answers(*(part.clone() for part in vars(self).values()))
        result[wins] = other[wins]
        both = (share - 0.5).abs() < 0.499
        if both.any():
            first = self[both]
            second = other[both]
            weight = share[both, None]
            apart = weight * (1 - weight) * power(second.mean - first.mean)
            result.mean[both] = first.mean + weight * (second.mean - first.mean)
            result.variance[both] = first.variance.lerp(second.variance, weight) + apart
            support = first.support_probability.lerp(second.support_probability, weight)
            result.support_probability[both] = support
        return result
