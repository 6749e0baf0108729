"""A scale mixture whose weights EM learns for each band, and for each context within a band."""

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import narrowed, widened
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.scale_mixture import mix
from unfolded_vamp.recovery.borrowing import GRID_RATIO

_SCALES = 22  # reach from the energy of y down to the least noise
# The narrowest component, over a belief's variance. Fine bands consist of entries far below that.
# Without bands, such components would only stand in for the noise.
_AUDIBLE = 1.0
_AUDIBLE_IN_BANDS = 1e-3
# Many signals on one support would take any unevenness of their noise for a component. So once
# the faint ones have helped to find the support, the bar rises, over some forty iterations.
_AUDIBLE_JOINTLY = 8.0
_RISE = 1.05
_SEED = 0.01  # entries' worth of weight, from which EM can raise a component that it needs
_FROM_BAND = 2.0  # entries' worth of its band's weights in a context's: enough for an empty one
_FROM_BATCH = 16.0  # the same from the other signals: decides a small band, and leaves a large one


class BandMixture(Prior):
    """For S signals, each scaled to the energy `energy`, whose entries fall into `bands`.

    Args:
        joint: whether an entry takes the same component in all signals.
        contexts: how many classes each band has, with weights of their own.
    """

    def __init__(
        self, energy: float, bands: Bands, nonnegative: bool, joint: bool, contexts: int = 1
    ) -> None:
        steps = torch.arange(_SCALES, device=bands.labels.device)
        self.grid = 2 * energy * GRID_RATIO**-steps
        self.bands = bands
        self.nonnegative = nonnegative
        self.joint = joint
        self.audible = _AUDIBLE if len(bands.sizes) == 1 else _AUDIBLE_IN_BANDS
        self.contexts = contexts
        self.mean_square = energy / len(bands.labels)
        # Components, the spike first; signals; classes.
        self.weights = self.grid.new_ones(1 + _SCALES, 1, len(bands.sizes) * contexts)
        self.counts: list[Tensor] = []

    def moments(self) -> tuple[float, float]:
        return 0.0, self.mean_square

    def posterior(self, belief: Belief) -> Posterior:
        self.counts = []
        return self.in_context(belief, 0)

    def in_context(self, belief: Belief, contexts: Tensor | int) -> Posterior:
        """The posterior, given each entry's class within its band. EM notes what it saw."""
        _, S, N = belief.mean.shape
        floor = self.audible / belief.precision.amax(-1, keepdim=True).float()
        floor = floor.mean(1, keepdim=True).expand_as(floor) if self.joint else floor
        used = max(1, int((self.grid > floor.min() / 2).sum()))
        # A hard edge would keep EM from resting.
        slabs = self.weights[1 : 1 + used] / (1 + (floor / self.grid[:used, None, None]).square())
        weights = torch.cat([(self.weights.sum(0) - slabs.sum(0))[None], slabs])
        classes = (self.bands.labels * self.contexts + contexts).expand(1 + used, S, N)
        log_weights = (weights / weights.sum(0)).clamp_min(1e-30).log().gather(-1, classes)
        variances = torch.cat([0 * self.grid[:1], self.grid[:used]]).view(-1, 1, 1)
        # Single precision halves the time, and the weights need no more.
        single = Belief(narrowed(belief.mean[0]), narrowed(belief.precision[0]))
        mixed = mix(single, log_weights, variances, self.nonnegative, self.joint)

        counts = self.weights.new_zeros(1 + _SCALES, S, self.weights.shape[-1])
        counts[: 1 + used].scatter_add_(-1, classes, mixed.responsibilities)
        self.counts.append(counts)
        # An entry that is far smaller than the noise on it counts as zero.
        precision = single.precision.mean(0) if self.joint else single.precision
        seen = (variances * precision).sub_(1).sign_().clamp_min_(0)
        support = seen.mul(mixed.responsibilities).sum(0).clamp_max(1)
        return Posterior(*(widened(part)[None] for part in (*mixed.posterior[:2], support)))

    def learn(self, noise_var: Tensor) -> None:
        """The M step, from the last posterior's responsibilities."""
        if self.joint and len(self.bands.sizes) == 1:
            self.audible = min(_AUDIBLE_JOINTLY, _RISE * self.audible)
        counts = torch.stack(self.counts).mean(0)
        others = counts.sum(1, keepdim=True) - counts
        if not self.joint:  # or they would only repeat a signal's own counts
            counts = counts + others * (_FROM_BATCH / others.sum(0).clamp_min(_FROM_BATCH))
        counts = counts.unflatten(-1, (-1, self.contexts))
        band = counts.sum(-1, keepdim=True)
        self.weights = (counts + _FROM_BAND * band / band.sum(0) + _SEED).flatten(-2)


class JointPrior(Prior):
    """A given mixture, of which an entry takes the same component in all signals."""

    def __init__(self, prior: Prior) -> None:
        if (components := prior.components) is None:
            raise InputError(
                "joint=True needs a prior that is a spike and Gaussians: use BernoulliGaussian or "
                "ScaleMixture, or leave the prior out."
            )
        self.prior = prior
        self.given = components

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        return self.prior.moments()

    def posterior(self, belief: Belief) -> Posterior:
        weights, variances, nonnegative, scale = self.given
        like = belief.precision
        log_weights = like.new_tensor([1 - sum(weights), *weights]).clamp_min(1e-30).log()
        squares = like.new_tensor([0, *variances]).view(-1, 1, 1, 1)
        squares = squares if scale is None else squares * scale**2
        return mix(belief, log_weights.view(-1, 1, 1, 1), squares, nonnegative, True).posterior
