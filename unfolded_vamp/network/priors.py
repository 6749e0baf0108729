"""Priors on one entry of the signal."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_vamp.network.belief import Belief, Posterior, power
from unfolded_vamp.network.checks import check_number


class Prior(ABC):
    """The distribution of one entry. Write a subclass as a dataclass, and checkpoints store it."""

    known: ClassVar[dict[str, type["Prior"]]] = {}

    def __init_subclass__(cls) -> None:
        Prior.known[cls.__name__] = cls

    @abstractmethod
    def moments(self) -> tuple[complex, float]:
        """The mean and the variance."""

    @abstractmethod
    def posterior(self, belief: Belief) -> Posterior:
        """The prior times the Gaussian `belief`, entry by entry."""

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """Draw independent entries. Only synthetic training data needs this."""
        raise TypeError(f"{type(self).__name__} cannot draw signals: give it a sample() method.")

    @property
    def is_complex(self) -> bool:
        """Whether the signal is complex even when A and y are real."""
        return False

    @property
    def energy(self) -> float:
        """The mean of |x|²."""
        mean, variance = self.moments()
        return abs(mean) ** 2 + variance


@dataclass(frozen=True)
class BernoulliGaussian(Prior):
    """0 with probability 1 − rho, else Gaussian (circular for complex signals) with `variance`.

    With v = 1 / (1/variance + Λ), μ = λ v and h = ½ (1 if complex), an entry is non-zero with
    p = sigmoid(logit rho + h ln(v / variance) + h |μ|² / v). The posterior has the mean p μ and the
    variance p v + p (1 − p) |μ|².
    """

    rho: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", check_number("rho", self.rho, above=0, at_most=1))
        object.__setattr__(self, "variance", check_number("variance", self.variance, above=0))

    def moments(self) -> tuple[float, float]:
        return 0.0, self.rho * self.variance

    def posterior(self, belief: Belief) -> Posterior:
        is_complex, precision = belief.mean.is_complex(), belief.precision
        h = 1.0 if is_complex else 0.5
        odds = math.log(self.rho / (1 - self.rho)) if self.rho < 1 else math.inf

        ratio = precision * constant(self.variance, precision)  # variance / v − 1
        v = (precision + constant(1 / self.variance, precision)).reciprocal_()
        natural = belief.natural
        mu = natural * v
        offset = torch.sub(constant(odds, precision), ratio.log1p(), alpha=h)
        if is_complex:
            p = (offset + power(natural) * v).sigmoid_()
            return Posterior(p * mu, p * (v + (1 - p) * power(mu)), p)
        p = torch.addcmul(offset, natural, mu, value=h).sigmoid_()
        mean = p * mu
        return Posterior(mean, (p * v).addcmul_(mean, mu - mean), p)

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        active = torch.rand(shape, generator=generator) < self.rho
        return torch.randn(shape, generator=generator, dtype=dtype) * self.variance**0.5 * active


@dataclass(frozen=True)
class Discrete(Prior):
    """One of `values`, real or complex, with the given `probabilities`.

    The posterior weight of a value a is its probability times exp(−h Λ |a − λ/Λ|²), with h = ½
    (1 if complex). Without `probabilities` the network takes all values as equally likely, and
    `recover` estimates them.
    """

    values: Sequence[complex]
    probabilities: Sequence[float] | None = None

    def __post_init__(self) -> None:
        try:
            numbers = [complex(value) for value in self.values]
        except (TypeError, ValueError):
            raise TypeError(f"values must be a list of numbers, not {self.values!r}.") from None
        if len(set(numbers)) < max(2, len(numbers)) or not math.isfinite(abs(sum(numbers))):
            raise ValueError(f"values must be two or more distinct, finite numbers: {self.values}.")
        real = all(number.imag == 0 for number in numbers)
        object.__setattr__(self, "values", tuple(n.real if real else n for n in numbers))
        if self.probabilities is not None:
            given = tuple(check_number("a probability", p, above=0) for p in self.probabilities)
            if len(given) != len(numbers) or abs(sum(given) - 1) > 1e-6:
                raise ValueError(f"Give one probability per value, with a sum of 1, not {given}.")
            object.__setattr__(self, "probabilities", given)

    @property
    def is_complex(self) -> bool:
        return isinstance(self.values[0], complex)

    def moments(self) -> tuple[complex, float]:
        pairs = list(zip(self._probabilities(), self.values, strict=True))
        mean = sum(p * value for p, value in pairs)
        return mean, sum(p * abs(value - mean) ** 2 for p, value in pairs)

    def weights(self, belief: Belief) -> Tensor:
        """The posterior probability of each value, along a new first axis."""
        h = 1.0 if belief.mean.is_complex() else 0.5
        logits = [
            math.log(p) - h * belief.precision * power(belief.mean - value)
            for p, value in zip(self._probabilities(), self.values, strict=True)
        ]
        return torch.stack(logits).softmax(0)

    def posterior(self, belief: Belief) -> Posterior:
        weights = self.weights(belief)
        values = belief.mean.new_tensor(self.values).view(-1, *[1] * belief.mean.dim())
        mean = (weights * values).sum(0)
        variance = (weights * power(values - mean)).sum(0)
        return Posterior(mean, variance, (weights * (values != 0)).sum(0).clamp(max=1))

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        chances = torch.tensor(self._probabilities())
        picks = torch.multinomial(chances, math.prod(shape), replacement=True, generator=generator)
        return torch.tensor(self.values, dtype=dtype)[picks].view(*shape)

    def _probabilities(self) -> Sequence[float]:
        return self.probabilities or [1 / len(self.values)] * len(self.values)


def constant(value: float, like: Tensor) -> Tensor:
    """`value` as a kept tensor: on short signals, a Python number doubles an operation's time."""
    return _constant(value, like.dtype, like.device)


@lru_cache(maxsize=64)
def _constant(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=dtype, device=device)
