"""Parameters that all signals share: one prior and one noise variance."""

import math

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import noise_em_update
from unfolded_vamp.linalg.lmmse import Fit
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.iteration import Parameters

_AT_REST = 5e-3  # the relative change of any parameter per undamped iteration: far below its error


class Pooled(Parameters):
    """EM over a batch whose measurements were divided by `size`, of the shape (K, 1, 1).

    Args:
        least_noise: the floor of the noise variance, or None if it is not to be learned.
    """

    def __init__(
        self,
        prior: Prior,
        noise: float,
        y: Tensor,
        size: Tensor,
        learn_prior: bool = False,
        least_noise: float | None = None,
    ) -> None:
        self.prior = prior
        self.noise = noise  # in the user's units
        self.M = y.shape[-1]
        self.squares = size.square().expand(*y.shape[:2], 1)
        self.noise_var = (noise / self.squares).to(y.real.dtype)
        self.learn_prior = learn_prior
        self.least_noise = least_noise
        self.learning = learn_prior or least_noise is not None
        self.quiet_steps = 0

    def em_update(self, extrinsic: Belief, posterior: Posterior, fit: Fit, d: Tensor) -> None:
        before = self._numbers()
        pace = float(d.median())
        if self.least_noise is not None:
            wanted = noise_em_update(energy(fit.residual) * self.squares, fit.freedom, self.M)
            # The noise falls no faster than the estimates can follow.
            self.noise *= (max(wanted, self.least_noise, self.noise / 4) / self.noise) ** pace
            self.noise_var = self.noise / self.squares
        if self.learn_prior:
            self.prior = self.prior.em_update(extrinsic, posterior)
        change = max(abs(math.log(a / b)) for a, b in zip(before, self._numbers(), strict=True))
        self.quiet_steps = self.quiet_steps + 1 if change < _AT_REST * pace else 0
        self.learning = self.quiet_steps < 2  # one quiet step may be a turning point

    def _numbers(self) -> list[float]:
        return [self.noise, *(self.prior.slab or [self.prior.energy])]
