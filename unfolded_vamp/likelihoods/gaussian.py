"""White Gaussian noise: y = A x + n, where each entry of n has the variance σn²."""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.likelihoods.base import Likelihood

OUTLYING = 3.0  # deviations, past which a signal is no member of its batch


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
