"""Complex measurements of a real x, whose real and imaginary parts lie one after the other."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.likelihoods.base import Likelihood

Noise = TypeVar("Noise", Tensor, float, Tensor | None)


@dataclass(frozen=True)
class Stacked(Likelihood):
    """`whole` sees the complex numbers. Each part gets half of their variance."""

    whole: Likelihood

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        mean, variance = self.whole.posterior(_joined(y), _about_whole(belief))
        return stacked(mean), variance.tile(2) / 2

    def em_update(self, y: Tensor, belief: Belief, observed: Tensor) -> "Stacked":
        observed = observed.chunk(2, -1)[0]
        return Stacked(self.whole.em_update(_joined(y), _about_whole(belief), observed))

    def guess(self, y: Tensor) -> Tensor:
        return stacked(self.whole.guess(_joined(y)))

    def outlier_probability(self, y: Tensor, belief: Belief) -> Tensor | None:
        return self.whole.outlier_probability(_joined(y), _about_whole(belief))

    @property
    def has_outliers(self) -> bool:
        return self.whole.has_outliers

    @property
    def scale_free(self) -> bool:
        return self.whole.scale_free


def real_form(
    y: Tensor, noise_var: Noise, likelihood: Likelihood | None = None
) -> tuple[Tensor, Noise, Likelihood | None]:
    """The same measurements as twice as many real ones. Each has half of the noise."""
    halved = noise_var if noise_var is None else noise_var / 2
    return stacked(y), halved, likelihood and Stacked(likelihood)


def stacked(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1)


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, -1))


def _about_whole(belief: Belief) -> Belief:
    return Belief(_joined(belief.mean), belief.precision.chunk(2, -1)[0] / 2)
