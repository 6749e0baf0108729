"""Priors for signals that share a support: an entry takes the same component in all of them."""

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors.adaptive import GRID_RATIO
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, group_posterior
from unfolded_vamp.priors.grouped import GroupedMixture
from unfolded_vamp.priors.scale_mixture import mix

# Faint components help to find the support. But many signals would then take any unevenness of
# their noise for one. So the floor rises to this many belief variances, over some forty iterations.
_HIGHEST_FLOOR = 8.0
_RISE = 1.05
# With more active entries than measurements, the others drown each one, and a belief's variance
# stays above that of the active entries. The floor must not pass this share of theirs.
_OF_ACTIVE = 0.3


class JointMixture(GroupedMixture):
    """EM learns the weights, and moves each variance within its cell of the grid.

    S signals show an entry's variance to within √(2/S), which is far finer than the grid. An entry
    between two fixed variances would fit neither, and be taken for zero.
    """

    def __init__(self, mean_square: float, bands: Bands, nonnegative: bool) -> None:
        super().__init__(mean_square, bands, nonnegative, joint=True)
        self.cells = self.grid
        self.active = self.grid[0]  # the variance of the entries that hold most of the energy

    def floor_under(self, belief: Belief) -> Tensor:
        return super().floor_under(belief).clamp_max(_OF_ACTIVE * self.active)

    def least_seen(self, belief: Belief) -> Tensor:
        return super().least_seen(belief).clamp_max(_OF_ACTIVE * self.active)

    def note(self, belief: Belief, responsibilities: Tensor) -> None:
        self.excess = (power(belief.mean) - 1 / belief.precision).mean(0)
        self.shares = responsibilities[1:, 0]

    def learn(self, noise_var: Tensor) -> None:
        super().learn(noise_var)
        self.floor = min(_HIGHEST_FLOOR, _RISE * self.floor)
        used = len(self.shares)
        counts = self.shares.sum(-1)
        cells = self.cells[:used]
        fitted = (self.shares @ self.excess + cells) / (counts + 1)  # a cell counts as one entry
        fitted = fitted.clamp(cells / GRID_RATIO**0.5, cells * GRID_RATIO**0.5)
        self.grid = torch.cat([fitted, self.cells[used:]])
        energies = (counts * fitted).clamp_min(1e-30)
        self.active = (energies @ fitted.log() / energies.sum()).exp()


class JointPrior(Prior):
    """A given mixture, of which an entry takes the same component in all signals of a group.

    Args:
        snapshots: how many signals in a row form a group. None is all of them.
    """

    def __init__(self, prior: Prior, snapshots: int | None = None) -> None:
        if prior.components is None and type(prior) is not BernoulliGaussian:
            raise InputError(
                "joint=True needs a prior that is a spike and Gaussians: use BernoulliGaussian or "
                "ScaleMixture, or leave the prior out."
            )
        self.prior = prior
        self.given = prior.components
        self.snapshots = snapshots

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        return self.prior.moments()

    def posterior(self, belief: Belief) -> Posterior:
        like, shape = belief.precision, belief.mean.shape
        L = self.snapshots or shape[-2]
        if type(self.prior) is BernoulliGaussian:
            rho, variance = self.prior.as_tensors(like, shape[-1])
            return group_posterior(belief, rho.logit(), variance, L)
        assert self.given is not None
        weights, variances, nonnegative, scale = self.given
        log_weights = like.new_tensor([1 - sum(weights), *weights]).clamp_min(1e-30).log()
        squares = like.new_tensor([0, *variances]).view(-1, 1, 1, 1)
        squares = squares if scale is None else squares * scale**2
        precision = like.expand(*shape[:-1], -1).reshape(-1, L, like.shape[-1])
        groups = Belief(belief.mean.reshape(-1, L, shape[-1]), precision)
        mixed = mix(groups, log_weights.view(-1, 1, 1, 1), squares, nonnegative, True).posterior
        return Posterior(*(part.expand(groups.mean.shape).reshape(shape) for part in mixed))
