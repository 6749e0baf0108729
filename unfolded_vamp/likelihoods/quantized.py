"""Measurements of few bits."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import widened
from unfolded_vamp.core.truncated import cut_moments, log_mass, positive_moments
from unfolded_vamp.likelihoods.base import Likelihood

_REACH = 40.0  # deviations, beyond which a Gaussian has no mass in double precision


@dataclass(frozen=True)
class Quantized(Likelihood):
    """y is the number of the bin that z falls in, from 0: `numpy.digitize(z, thresholds)`.

    The outer bins are open, which is saturation. A complex z has a bin for each part, as in 3 + 1j.
    The posterior is the belief cut to the bin. With its edges a and b in units of the belief and
    Z = Φ(b) − Φ(a), the mean is μ = (φ(a) − φ(b)) / Z, and the variance is
    1 + (a φ(a) − b φ(b)) / Z − μ².

    Args:
        thresholds: rising. [0.0] is one bit, which shows only the direction of x.
    """

    thresholds: Any

    def __post_init__(self) -> None:
        values = torch.atleast_1d(as_tensor("thresholds", self.thresholds))
        fits = values.dim() == 1 and len(values) and not values.is_complex()
        if not (fits and values.isfinite().all() and (values.diff() > 0).all()):
            raise InputError("thresholds must be a list of finite numbers that rise, like [0.0].")
        object.__setattr__(self, "thresholds", tuple(values.tolist()))

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        if y.is_complex():
            precision = 2 * belief.precision
            real = self.posterior(y.real, Belief(belief.mean.real, precision))
            imaginary = self.posterior(y.imag, Belief(belief.mean.imag, precision))
            return torch.complex(real[0], imaginary[0]), real[1] + imaginary[1]
        if len(self.thresholds) == 1:  # a fifth of the work
            step = (2 * y - 1) * belief.precision.rsqrt()
            mean, variance = positive_moments((belief.mean - self.thresholds[0]) / step)
            return self.thresholds[0] + step * mean, variance / belief.precision
        centre = widened(belief.mean)
        deviation = widened(belief.precision).rsqrt()
        lower, upper = self._edges(y, centre, deviation.detach())
        mean, variance = cut_moments((lower - centre) / deviation, (upper - centre) / deviation)
        return (centre + deviation * mean).to(y.dtype), (deviation**2 * variance).to(y.dtype)

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        if z.is_complex():
            return torch.complex(self.sample(z.real, generator), self.sample(z.imag, generator))
        return torch.bucketize(z.contiguous(), z.new_tensor(self.thresholds), right=True).to(z)

    def guess(self, y: Tensor) -> Tensor:
        """The bins' centres of mass, under the centred Gaussian that best explains their counts."""
        if y.is_complex():
            return torch.complex(self.guess(y.real), self.guess(y.imag))
        size = max(map(abs, self.thresholds)) or 1.0
        deviations = size * torch.logspace(-3, 1.5, 28, dtype=y.dtype, device=y.device)[:, None]
        bins = torch.arange(len(self.thresholds) + 1).to(y)
        lower, upper = self._edges(bins, 0 * bins, deviations)
        counts = y.new_zeros(*y.shape[:-1], len(bins)).scatter_add_(
            -1, y.long(), torch.ones_like(y)
        )
        best = (counts @ log_mass(lower / deviations, upper / deviations).mT).argmax(-1)
        return self.posterior(y, Belief(0 * y, deviations[best] ** -2))[0]

    def check(self, y: Tensor) -> None:
        values = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        last = len(self.thresholds)
        wrong = (values != values.round()) | (values < 0) | (values > last)
        if wrong.any():
            raise InputError(
                f"y must hold bin numbers from 0 to {last}, and has {values[wrong][0].item():g}: "
                "use numpy.digitize(y, thresholds), or y > 0 for signs."
            )

    @property
    def scale_free(self) -> bool:
        return tuple(self.thresholds) == (0.0,)

    def _edges(self, y: Tensor, centre: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Open bins are closed where no mass is left, so that every gradient is finite."""
        edges = centre.new_tensor([-math.inf, *self.thresholds, math.inf])
        lower = edges[y.long()]
        upper = edges[y.long() + 1]
        reach = _REACH * deviation
        centre = centre.detach()
        return lower.maximum(upper.minimum(centre) - reach), upper.minimum(
            lower.maximum(centre) + reach
        )
