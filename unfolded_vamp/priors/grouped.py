"""A scale mixture whose weights EM learns for each group of entries, and each context in it."""

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import narrowed, widened
from unfolded_vamp.priors.adaptive import SCALES, SEED, GridMixture
from unfolded_vamp.priors.scale_mixture import mix

# The narrowest component, over a belief's variance. The entries of a fine subband lie far below
# that variance. Without groups, such components would only stand in for the noise.
_FLOOR_IN_GROUPS = 1e-3
_FROM_GROUP = 2.0  # entries' worth of its group's weights in a context's: enough for an empty one
_FROM_BATCH = 16.0  # the same from the other signals: decides a small group, and leaves a large one


class GroupedMixture(GridMixture):
    """For signals whose entries fall into `bands`.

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
        """For a subclass that learns more than the weights."""

    def learn(self, noise_var: Tensor) -> None:
        counts = torch.stack(self.counts).mean(0)
        others = counts.sum(1, keepdim=True) - counts
        if not self.joint:  # or they would only repeat a signal's own counts
            counts = counts + others * (_FROM_BATCH / others.sum(0).clamp_min(_FROM_BATCH))
        counts = counts.unflatten(-1, (-1, self.contexts))
        group = counts.sum(-1, keepdim=True)
        self.weights = (counts + _FROM_GROUP * group / group.sum(0) + SEED / 2).flatten(-2)
