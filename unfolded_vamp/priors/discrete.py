"""A finite alphabet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

import unfolded_vamp
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.priors.base import Prior, changed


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
            raise InputTypeError(
                f"values must be a list of numbers, not {self.values!r}."
            ) from None
        if len(set(numbers)) < max(2, len(numbers)) or not math.isfinite(abs(sum(numbers))):
            raise InputError(f"values must be two or more distinct, finite numbers: {self.values}.")
        real = all(number.imag == 0 for number in numbers)
        object.__setattr__(self, "values", tuple(n.real if real else n for n in numbers))
        if self.probabilities is not None:
            given = tuple(check_number("a probability", p, above=0) for p in self.probabilities)
            if len(given) != len(numbers) or abs(sum(given) - 1) > 1e-6:
                raise InputError(f"Give one probability per value, with a sum of 1, not {given}.")
            object.__setattr__(self, "probabilities", given)

    @staticmethod
    def qam(order: int, labels: str = "802.11") -> "Discrete":
        """Square QAM of unit power, with 4, 16, 64, 256 or 1,024 equally likely symbols.

        It is Gray-coded: `values[k]` carries the bits of k, the most significant first. The first
        half of them choose the real part, from the lowest level up, and the others the imaginary.
        With `labels="3gpp"` they take turns instead, as in TS 38.211 and in Sionna.

        A network with this prior works on the real form, and its estimate has an `llr`. Given a
        real A and a real y, it takes them as that form: x holds real parts, then imaginary ones.
        The prior is a module, whose few weights learn to calibrate that `llr`.
        """
        return unfolded_vamp.GrayCoded.square(order, labels)  # which mimo/ provides

    @property
    def is_complex(self) -> bool:
        return isinstance(self.values[0], complex)

    def moments(self) -> tuple[complex, float]:
        pairs = list(zip(self.chances, self.values, strict=True))
        mean = sum(p * value for p, value in pairs)
        return mean, sum(p * abs(value - mean) ** 2 for p, value in pairs)

    def weights(self, belief: Belief) -> Tensor:
        """The posterior probability of each value, along a new first axis."""
        return self._logits(belief).softmax(0)

    def posterior(self, belief: Belief) -> Posterior:
        weights = self.weights(belief)
        values = belief.mean.new_tensor(self.values).view(-1, *[1] * belief.mean.dim())
        mean = (weights * values).sum(0)
        variance = (weights * power(values - mean)).sum(0)
        return Posterior(mean, variance, (weights * (values != 0)).sum(0).clamp(max=1))

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        chances = torch.tensor(self.chances)
        picks = torch.multinomial(chances, math.prod(shape), replacement=True, generator=generator)
        return torch.tensor(self.values, dtype=dtype)[picks].view(*shape)

    def rescaled(self, factor: float) -> "Discrete":
        return changed(self, values=tuple(value * factor for value in self.values))

    def em_update(self, belief: Belief, posterior: Posterior) -> "Discrete":
        """Each probability becomes its value's expected share of the entries."""
        counts = self.weights(belief).flatten(1).sum(1).double() + 0.5  # Jeffreys' prior
        return changed(self, probabilities=tuple((counts / counts.sum()).tolist()))

    @property
    def needs_fitting(self) -> bool:
        return self.probabilities is None

    def summary(self) -> str:
        pairs = zip(self.values, self.chances, strict=True)
        return ", ".join(f"P({value:g}) = {chance:.3g}" for value, chance in pairs)

    def _logits(self, belief: Belief) -> Tensor:
        """The logarithms of the weights, up to a constant."""
        dtype = belief.mean.dtype.to_complex() if self.is_complex else belief.mean.dtype
        shape = (-1, *[1] * max(belief.mean.dim(), belief.precision.dim()))
        values = belief.mean.new_tensor(self.values, dtype=dtype).view(shape)
        log_prior = values.real.new_tensor([*map(math.log, self.chances)]).view(shape)
        scale = -half_dimension(belief.mean) * belief.precision
        return torch.addcmul(log_prior, power(belief.mean - values), scale)

    @property
    def chances(self) -> Sequence[float]:
        """The probabilities, also where they were left out."""
        return self.probabilities or [1 / len(self.values)] * len(self.values)
