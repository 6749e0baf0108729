"""The base class of all priors: the distribution p(x) of one entry of the signal.

A layer hands its prior a Gaussian belief about each entry, with a mean r and a precision Λ. Both
have the shape (K, S, N), for S signals on each of K matrices. The prior answers with the mean and
the variance of

    p(x | r) ∝ p(x) exp(−h Λ |x − r|²),    h = ½, or 1 for a complex x.    (4)

That is step 4 of the layer, the non-linear estimator of Rangan, Schniter and Fletcher's VAMP. Using
a prior never changes it. A prior that does more within the layers derives from network_prior.py.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.priors import stored_form

P = TypeVar("P", bound="Prior")


class Prior(ABC):
    """The distribution of one entry of x. A subclass needs `moments` and `posterior`, and no more.

    Write it as a dataclass, or derive it from `nn.Module` too if it has parameters to train.
    Checkpoints store either.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        stored_form.register(cls)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        prior = super().__new__(cls)
        stored_form.note_arguments(prior, arguments, keywords)
        return prior

    @abstractmethod
    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def posterior(self, belief: Belief) -> Posterior:
        """The prior times the Gaussian `belief`, entry by entry."""

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """Draw independent entries. Only synthetic training data needs this."""
        name = type(self).__name__
        raise InputTypeError(f"{name} cannot draw signals: give it a sample() method.")

    def log_evidence(self, belief: Belief) -> Tensor | None:
        """For each entry, ln ∫ p(x) Λʰ exp(−h Λ |x − r|²) dx, with h = ½ (1 if complex).

        With it, `recover` chooses better between several fixed points.
        """
        return None

    def rescaled(self, factor: float) -> "Prior":
        """The prior of factor · x, for a factor above 0."""
        return Rescaled(self, factor)

    def em_update(self, belief: Belief, posterior: Posterior) -> "Prior":
        """The prior after one step of expectation-maximisation. `self` stays as it is.

        Args:
            belief: what the measurements say about each entry of some signals.
            posterior: `self.posterior(belief)`.
        """
        return self

    @property
    def needs_fitting(self) -> bool:
        """Whether a parameter is left open, which `recover` is to estimate with `em_update`."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether the signal is complex even when A and y are real."""
        return False

    @property
    def energy(self) -> float:
        """The mean of |x|²."""
        mean, variance = self.moments()
        total = (mean.abs() if isinstance(mean, Tensor) else abs(mean)) ** 2 + variance
        return float(total.detach().mean() if isinstance(total, Tensor) else total)

    def summary(self) -> str:
        """One line for a report."""
        return " ".join(repr(self).split())


@dataclass(frozen=True)
class Rescaled(Prior):
    """The prior of factor · x, where x has the prior `original`."""

    original: Prior
    factor: float

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        mean, variance = self.original.moments()
        return mean * self.factor, variance * self.factor**2

    def posterior(self, belief: Belief) -> Posterior:
        return self.original.posterior(belief.scaled(1 / self.factor)).scaled(self.factor)

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        return self.original.sample(shape, generator, dtype) * self.factor

    def rescaled(self, factor: float) -> Prior:
        return Rescaled(self.original, self.factor * factor)

    def em_update(self, belief: Belief, posterior: Posterior) -> Prior:
        inverse = 1 / self.factor
        updated = self.original.em_update(belief.scaled(inverse), posterior.scaled(inverse))
        return Rescaled(updated, self.factor)

    @property
    def needs_fitting(self) -> bool:
        return self.original.needs_fitting

    @property
    def is_complex(self) -> bool:
        return self.original.is_complex

    def summary(self) -> str:
        return f"{self.factor:.4g} times {self.original.summary()}"


def unscaled(prior: Prior) -> Prior:
    """The prior without any `Rescaled` around it."""
    return unscaled(prior.original) if isinstance(prior, Rescaled) else prior


def module_copy(prior: P, dtype: torch.dtype, device: torch.device) -> P:
    """A copy of a prior with weights, for inference in this precision and on this device."""
    if not isinstance(prior, nn.Module):
        return prior
    module = copy.deepcopy(prior).to(device).eval()
    return module.double() if dtype.to_real() == torch.float64 else module.float()


def changed(prior: P, **fields: Any) -> P:
    """A copy with other fields. It keeps its class, also a subclass with its own constructor."""
    other = copy.copy(prior)
    for name, value in fields.items():
        object.__setattr__(other, name, value)
    return other


def check_prior(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise InputTypeError("prior must be a Prior, such as BernoulliGaussian(rho=0.05).")
