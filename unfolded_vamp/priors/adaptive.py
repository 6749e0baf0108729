"""Scale mixtures on a fixed grid of variances, whose weights EM learns while VAMP iterates."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.scale_mixture import Mixed, mix

GRID_RATIO = 5.0  # between variances. Any Gaussian is then within 0.04 nats of a component
SCALES = 22  # reach from the energy of y down to the least noise
SEED = 0.02  # entries' worth of weight, from which EM can raise a component that it needs
LEAST_POOLED = 4  # signals, below which their spread says nothing of how alike they are
SIGN_ODDS = math.log(1 / 4)  # of a non-negative x against a signed one, before any data
_STRENGTHS = [4.0**power for power in range(7)]  # in pseudo-counts, from own to all pooled


class GridMixture(Prior):
    """For signals of N entries, each scaled to the mean square `mean_square`."""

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
        """Go on with these weights of the grid's components, as far as they are above the noise."""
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
