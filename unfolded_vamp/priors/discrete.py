"""A finite alphabet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.priors import losses
from unfolded_vamp.priors.base import LayerDefaults, Prior, changed
from unfolded_vamp.priors.constellation import alphabet_of, grid_levels, qam_points
from unfolded_vamp.priors.llr_calibration import LlrCalibration
from unfolded_vamp.priors.posing import Context, LinearModel
from unfolded_vamp.priors.stored_form import encode_all, state_of
from unfolded_vamp.priors.symbol_posing import SymbolPosing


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
        return GrayCoded(qam_points(order, labels))

    @property
    def is_complex(self) -> bool:
        return isinstance(self.values[0], complex)

    def moments(self) -> tuple[complex, float]:
        pairs = list(zip(self._probabilities(), self.values, strict=True))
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
        chances = torch.tensor(self._probabilities())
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

    @property
    def alphabet(self) -> dict[complex, float] | None:
        same_posterior = (type(self).posterior, type(self).weights) == (
            Discrete.posterior,
            Discrete.weights,
        )
        return (
            dict(zip(self.values, self._probabilities(), strict=True)) if same_posterior else None
        )

    def summary(self) -> str:
        pairs = zip(self.values, self._probabilities(), strict=True)
        return ", ".join(f"P({value:g}) = {chance:.3g}" for value, chance in pairs)

    def _logits(self, belief: Belief) -> Tensor:
        """The logarithms of the weights, up to a constant."""
        dtype = belief.mean.dtype.to_complex() if self.is_complex else belief.mean.dtype
        shape = (-1, *[1] * max(belief.mean.dim(), belief.precision.dim()))
        values = belief.mean.new_tensor(self.values, dtype=dtype).view(shape)
        log_prior = values.real.new_tensor([*map(math.log, self._probabilities())]).view(shape)
        scale = -half_dimension(belief.mean) * belief.precision
        return torch.addcmul(log_prior, power(belief.mean - values), scale)

    def _probabilities(self) -> Sequence[float]:
        return self.probabilities or [1 / len(self.values)] * len(self.values)


class GrayCoded(Discrete, nn.Module):
    """The symbols of `Discrete.qam`, or the levels of their real part, in the order of labels."""

    def __init__(self, values: Sequence[complex]) -> None:
        nn.Module.__init__(self)
        Discrete.__init__(self, values, [1 / len(values)] * len(values))
        self.calibration = LlrCalibration()

    @property
    def bits(self) -> int:
        return len(self.values).bit_length() - 1

    @property
    def layer_defaults(self) -> LayerDefaults:
        """An alphabet's denoiser adds little precision at first.

        With e < 1, or damped towards the layer before as by cNLE, it ends below its own input, and
        the extrinsic precision turns negative.
        """
        return LayerDefaults(0.1, 1.0, "oNLE", "matched", "individual", equalize=False)

    @property
    def needs_complex(self) -> bool:
        """A real A and y are taken as the real form."""
        return False

    @property
    def has_own_unit(self) -> bool:
        return True

    def for_real_data(self) -> "GrayCoded":
        return self.at_layer(0)

    def pose_problem(self, model: LinearModel) -> SymbolPosing:
        return SymbolPosing(model, self.at_layer(0), self._bit_order if self.is_complex else None)

    def layer_step(
        self, belief: Belief, context: Context, memory: Belief | None
    ) -> tuple[Posterior, Belief]:
        """It remembers the first layer's belief, for the calibration of the LLRs."""
        return self.posterior(belief), belief if memory is None else memory

    def training_loss(self, scored: losses.Scored) -> Tensor:
        symbols = self if scored.means.is_complex() else self.at_layer(0)
        return losses.symbol_error(scored, symbols.labels(scored.x.to(scored.means.dtype)))

    def at_layer(self, index: int) -> "GrayCoded":
        if not self.is_complex:
            return self
        levels = tuple(grid_levels(self.values, self._bit_order).tolist())
        return changed(self, values=levels, probabilities=(1 / len(levels),) * len(levels))

    @property
    def _bit_order(self) -> list[int]:
        """Each bit's place among those of the real and then of the imaginary part."""
        return alphabet_of(tuple(self.values)).bit_order or list(range(self.bits))

    def llr(self, belief: Belief) -> Tensor:
        """ln P(1) / P(0) for each bit, along a new last axis."""
        logits = self._logits(belief)
        bits = logits.unflatten(0, (2,) * self.bits)  # an axis for each bit of the label
        halves = [bits.movedim(k, 0).reshape(2, -1, *logits.shape[1:]) for k in range(self.bits)]
        zero, one = torch.stack(halves, 1).logsumexp(2)
        return (one - zero).movedim(0, -1)

    def labels(self, x: Tensor) -> Tensor:
        """The bits of the value that is nearest to each entry, along a new last axis."""
        index = power(x[..., None] - x.new_tensor(self.values)).argmin(-1, keepdim=True)
        return (index >> torch.arange(self.bits - 1, -1, -1, device=x.device)) % 2 == 1

    def summary(self) -> str:
        return f"{len(self.values)}-{'QAM' if self.is_complex else 'PAM'}"

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> "GrayCoded":
        """The calibration follows its inputs."""
        return self

    def stored(self) -> dict[str, Any]:
        return {"fields": encode_all({"values": self.values}), "state": state_of(self)}
