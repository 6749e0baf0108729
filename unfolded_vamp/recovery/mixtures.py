"""The priors that `recover` fits: scale mixtures on a fixed grid of variances.

Expectation-maximisation (EM) learns their weights while VAMP iterates. The weights may be pooled
over signals, belong to groups of entries, or be those of a support that all signals share.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import narrowed, power, widened
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.scale_mixture import Mixed, mix

GRID_RATIO = 5.0  # between variances. Any Gaussian is then within 0.04 nats of a component
SCALES = 22  # reach from the energy of y down to the least noise
SEED = 0.02  # entries' worth of weight, from which EM can raise a component that it needs
LEAST_POOLED = 4  # signals, below which their spread says nothing of how alike they are
SIGN_ODDS = math.log(1 / 4)  # of a non-negative x against a signed one, before any data
_STRENGTHS = [4.0**power for power in range(7)]  # in pseudo-counts, from own to all pooled
# The narrowest component, over a belief's variance. The entries of a fine subband lie far below
# that variance. Without groups, such components would only stand in for the noise.
_FLOOR_IN_GROUPS = 1e-3
_FROM_GROUP = 2.0  # entries' worth of its group's weights in a context's: enough for an empty one
_FROM_BATCH = 16.0  # the same from the other signals: decides a small group, and leaves a large one
# Faint components help to find the support. But many signals would then take any unevenness of
# their noise for one. So the floor rises to this many belief variances, over some forty iterations.
_HIGHEST_FLOOR = 8.0
_RISE = 1.05
# With more active entries than measurements, the others drown each one, and a belief's variance
# stays above that of the active entries. The floor must not pass this share of theirs.
_OF_ACTIVE = 0.3


class GridMixture(Prior):
    """A mixture for signals of N entries, each scaled to the mean square `mean_square`."""

    def __init__(self, mean_square: float, N: int, nonnegative: bool, like: Tensor) -> None:
        self.mean_square = mean_square
        self.nonnegative = nonnegative
        self.grid = 2 * N * mean_square * GRID_RATIO ** -torch.arange(SCALES).to(like)

    def moments(self) -> tuple[float, float]:
        return 0.0, self.mean_square

    @abstractmethod
    def learn(self, noise_var: Tensor) -> None:
        """The M step, in place, from the responsibilities of the last posterior."""

    def above(self, floor: Tensor) -> tuple[Tensor, Tensor]:
        """The variances in use, the spike first, and a factor on the weight of each of the others.

        A component below the floor could stand in for noise and spike alike. The factor falls
        from 1 to 0 around it, since a hard edge would keep EM from resting.
        """
        used = max(1, int((self.grid > floor.min() / 2).sum()))
        grid = self.grid[:used].view(-1, *[1] * floor.dim())
        return torch.cat([0 * grid[:1], grid]), 1 / (1 + (floor / grid).square())


class PooledMixture(GridMixture):
    """Weights (components, 1, S, N or 1), pooled over signals as far as that predicts better."""

    def __init__(self, mean_square: float, N: int, noise_var: Tensor, nonnegative: bool) -> None:
        super().__init__(mean_square, N, nonnegative, noise_var)
        # At first each of the larger components holds a fifth of the energy, in few entries.
        slabs = (mean_square / 5 / self.grid).clamp_max(1 / 20).view(-1, 1, 1, 1)
        self.assume(slabs, noise_var)

    def posterior(self, belief: Belief) -> Posterior:
        self.mixed = self._mix(belief)
        return self.mixed.posterior

    def log_evidence(self, belief: Belief) -> Tensor:
        return self._mix(belief).log_evidence

    def learn(self, noise_var: Tensor) -> None:
        shares = self.mixed.responsibilities
        S, N = shares.shape[-2:]
        counts = shares.sum(-1, keepdim=True)
        weights = counts / N
        if S >= LEAST_POOLED:
            likelihoods = shares / self.weights
            batch = (counts.sum(-2, keepdim=True) - counts) / ((S - 1) * N)
            strength = _best_strength(counts - shares, batch, likelihoods)
            weights = (counts + strength * batch) / (N + strength)
            # What the other signals show of each entry, such as a dark corner of all images.
            others = shares.sum(-2, keepdim=True) - shares
            strength = _best_strength(others, weights, likelihoods)
            if strength < _STRENGTHS[-1]:
                # Like signals on one matrix make like errors, and must not just confirm each other.
                strength = max(strength, S / 4, 8)
                weights = (others + strength * weights) / (S - 1 + strength)
        missing = weights.new_zeros(1 + SCALES - len(weights), *weights.shape[1:])
        self.assume(torch.cat([weights[1:], missing]) + SEED / N, noise_var)

    def parameter_count(self) -> Tensor:
        """For each signal, how many numbers EM has fitted: a weight per component in use."""
        return self.mixed.responsibilities[1:].sum(-1).clamp_max(1).sum(0).flatten()

    def assume(self, slabs: Tensor, noise_var: Tensor) -> None:
        """Take these weights for the grid's components, as far as those are above the noise."""
        self.slabs = slabs
        self.variances, factors = self.above(noise_var)
        slabs = slabs[: len(factors)] * factors
        spike = 1 - slabs.sum(0, keepdim=True)
        self.weights = torch.cat([spike.clamp_min(1e-6), slabs.clamp_min(1e-30)])
        self.log_weights = self.weights.log()

    def _mix(self, belief: Belief) -> Mixed:
        return mix(belief, self.log_weights, self.variances, self.nonnegative)


def _best_strength(counts: Tensor, pooled: Tensor, likelihoods: Tensor) -> float:
    """How many pseudo-counts of `pooled` best predict each entry, whose own count is left out."""
    strengths = counts.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    own = (counts * likelihoods).sum(0)
    other = (pooled * likelihoods).sum(0)
    total = counts[:, 0, 0, 0].sum()
    predicted = ((own + strengths * other) / (total + strengths)).clamp_min(1e-300)
    return _STRENGTHS[int(predicted.log().sum((1, 2, 3)).argmax())]


class GroupedMixture(GridMixture):
    """A mixture with weights of its own for each of the `bands` of entries.

    Args:
        joint: whether an entry takes the same component in all signals.
        contexts: how many classes each group has, with weights of their own.
    """

    def __init__(
        self, mean_square: float, bands: Bands, nonnegative: bool, joint: bool, contexts: int = 1
    ) -> None:
        super().__init__(mean_square, len(bands.labels), nonnegative, bands.labels.float())
        self.bands = bands
        self.joint = joint
        self.floor = 1.0 if len(bands.sizes) == 1 else _FLOOR_IN_GROUPS
        self.contexts = contexts
        # Components, the spike first; signals; classes.
        self.weights = self.grid.new_ones(1 + SCALES, 1, len(bands.sizes) * contexts)
        self.counts: list[Tensor] = []

    def posterior(self, belief: Belief) -> Posterior:
        self.counts = []
        return self.in_context(belief, 0)

    def in_context(self, belief: Belief, contexts: Tensor | int) -> Posterior:
        """The posterior, given each entry's class within its group. EM notes what it saw."""
        _, S, N = belief.mean.shape
        variances, factors = self.above(self.floor_under(belief))
        used = len(factors)
        slabs = self.weights[1 : 1 + used] * factors
        weights = torch.cat([(self.weights.sum(0) - slabs.sum(0))[None], slabs])
        classes = (self.bands.labels * self.contexts + contexts).expand(1 + used, S, N)
        log_weights = (weights / weights.sum(0)).clamp_min(1e-30).log().gather(-1, classes)
        # Single precision halves the time, and the weights need no more.
        single = Belief(narrowed(belief.mean[0]), narrowed(belief.precision[0]))
        mixed = mix(single, log_weights, variances, self.nonnegative, self.joint)

        counts = self.weights.new_zeros(1 + SCALES, S, self.weights.shape[-1])
        counts[: 1 + used].scatter_add_(-1, classes, mixed.responsibilities)
        self.counts.append(counts)
        self.note(single, mixed.responsibilities)
        seen = (variances / self.least_seen(single)).sub_(1).sign_().clamp_min_(0)
        support = seen.mul(mixed.responsibilities).sum(0).clamp_max(1)
        return Posterior(*(widened(part)[None] for part in (*mixed.posterior[:2], support)))

    def floor_under(self, belief: Belief) -> Tensor:
        """For each signal, the variance below which components fade out."""
        floor = self.floor / belief.precision[0].amax(-1, keepdim=True).float()
        return floor.mean().expand_as(floor) if self.joint else floor

    def least_seen(self, belief: Belief) -> Tensor:
        """An entry that is smaller than the noise on it counts as zero."""
        return 1 / (belief.precision.mean(0) if self.joint else belief.precision)

    def note(self, belief: Belief, responsibilities: Tensor) -> None:
        """A hook for a subclass that learns more than the weights from a posterior."""

    def learn(self, noise_var: Tensor) -> None:
        counts = torch.stack(self.counts).mean(0)
        others = counts.sum(1, keepdim=True) - counts
        if not self.joint:  # or they would only repeat a signal's own counts
            counts = counts + others * (_FROM_BATCH / others.sum(0).clamp_min(_FROM_BATCH))
        counts = counts.unflatten(-1, (-1, self.contexts))
        group = counts.sum(-1, keepdim=True)
        self.weights = (counts + _FROM_GROUP * group / group.sum(0) + SEED / 2).flatten(-2)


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
