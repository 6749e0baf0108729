"""The base class of all likelihoods, plain Gaussian noise, and the real form of a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.core.tensors import joined, stacked
from unfolded_vamp.priors import stored_form

OUTLYING = 3.0  # deviations, past which a signal is no member of its batch


class Likelihood(ABC):
    """A measurement model, which turns each entry of z = A x + n into one of y: p(y | z).

    A subclass needs `posterior`, and no more. The Gaussian noise n is taken care of. Write it as a
    dataclass, and checkpoints store it.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        stored_form.register(cls)

    @abstractmethod
    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each z, under p(y | z) times the Gaussian `belief`."""

    def em_update(self, y: Tensor, belief: Belief, observed: Tensor) -> "Likelihood":
        """The likelihood after one step of EM on the `observed` entries. `self` stays as it is."""
        return self

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Draw y. Only synthetic training data needs this."""
        name = type(self).__name__
        raise InputTypeError(f"{name} cannot draw measurements: give it a sample() method.")

    def guess(self, y: Tensor) -> Tensor:
        """A rough z, from which `recover` takes its units and its first offset."""
        return y

    def check(self, y: Tensor) -> None:
        """Raise an InputError if this model cannot have given y."""
        return None

    def outlier_probability(self, y: Tensor, belief: Belief) -> Tensor | None:
        """For each entry of y, the probability that it is unrelated to z; None if none can be."""
        return None

    @property
    def has_outliers(self) -> bool:
        """Whether the class defines `outlier_probability`."""
        return type(self).outlier_probability is not Likelihood.outlier_probability

    @property
    def scale_free(self) -> bool:
        """Whether every positive multiple of z gives the same y, so that only a direction shows."""
        return False


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood | None):
        raise InputTypeError("likelihood must be a Likelihood, such as Outliers(), or None.")


class Gaussian(Likelihood):
    """y = z. It serves signals that must be iterated together, although their rows differ."""

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real)


def pooled_noise(estimates: Tensor, freedom: Tensor) -> Tensor:
    """One σn² from each signal's own, which has these degrees of freedom."""
    # A few signals that have diverged must not raise the noise of all.
    bound = estimates.median() * (1 + OUTLYING * (2 / freedom).sqrt()) ** 2
    return (estimates.minimum(bound) * freedom).sum() / freedom.sum()


def partially_pooled_noise(estimates: Tensor, freedom: Tensor, units: Tensor) -> Tensor:
    """Empirical Bayes on the logarithms. Signals may share their SNR, or their noise in `units`."""
    scatter = 2 / freedom  # the variance of a logarithm, from its degrees of freedom alone
    logarithms = (estimates.log(), (estimates * units).log())
    offsets = min((each - each.median() for each in logarithms), key=Tensor.var)
    spread = (offsets.square().median() / 0.455 - scatter.median()).clamp_min(0)  # χ²'s median
    spread = spread.maximum((offsets / OUTLYING).square() - scatter)
    return estimates * (-offsets * scatter / (scatter + spread)).exp()


@dataclass(frozen=True)
class Stacked(Likelihood):
    """`whole` sees the complex numbers. Each part gets half of their variance."""

    whole: Likelihood

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        mean, variance = self.whole.posterior(joined(y), _about_whole(belief))
        return stacked(mean), variance.tile(2) / 2

    def em_update(self, y: Tensor, belief: Belief, observed: Tensor) -> "Stacked":
        observed = observed.chunk(2, -1)[0]
        return Stacked(self.whole.em_update(joined(y), _about_whole(belief), observed))

    def guess(self, y: Tensor) -> Tensor:
        return stacked(self.whole.guess(joined(y)))

    def outlier_probability(self, y: Tensor, belief: Belief) -> Tensor | None:
        return self.whole.outlier_probability(joined(y), _about_whole(belief))

    @property
    def has_outliers(self) -> bool:
        return self.whole.has_outliers

    @property
    def scale_free(self) -> bool:
        return self.whole.scale_free


def _about_whole(belief: Belief) -> Belief:
    return Belief(joined(belief.mean), belief.precision.chunk(2, -1)[0] / 2)
