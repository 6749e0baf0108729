"""The base class of all likelihoods."""

from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.priors import stored_form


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
        """Whether it defines `outlier_probability`."""
        return type(self).outlier_probability is not Likelihood.outlier_probability

    @property
    def scale_free(self) -> bool:
        """Whether every positive multiple of z gives the same y, so that only a direction shows."""
        return False

    def stored(self) -> dict[str, Any]:
        """Plain values from which `from_stored` builds it again."""
        return stored_form.contents(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return stored_form.rebuilt(cls, stored)


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood | None):
        raise InputTypeError("likelihood must be a Likelihood, such as Outliers(), or None.")
