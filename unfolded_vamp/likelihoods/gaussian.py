"""White Gaussian noise: y = A x + n, where each entry of n has the variance σn²."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.likelihoods.base import Likelihood


class Gaussian(Likelihood):
    """y = z. It serves signals that must be iterated together, although their rows differ."""

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real)


def noise_em_update(residuals: Tensor, freedoms: Tensor, M: int) -> float:
    """σn² from each signal's ‖y − A x̂‖², over the degrees of freedom that x̂ leaves in it.

    This is MacKay's form of the EM update. It has the same fixed points, and reaches them sooner.
    """
    own = residuals / freedoms
    # A few signals that have gone astray must not raise the noise of all.
    own = own.clamp_max(own.median() * (1 + 4 * math.sqrt(2 / M) + 12 / M))
    return float((own * freedoms).sum() / freedoms.sum())


def allowed_misfit(M: int) -> float:
    """How far ‖y − A x̂‖² / σn² may go: the far tail of a χ², with room for a rough σn²."""
    return 1.5 * (M + 5 * math.sqrt(2 * M) + 10)
