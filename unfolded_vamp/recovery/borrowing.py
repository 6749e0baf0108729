"""Parameters of each signal's own, which borrow from the batch as far as its signals are alike."""

from typing import Protocol

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.linalg.lmmse import Fit
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.scale_mixture import Mixed, mix
from unfolded_vamp.recovery.iteration import Parameters
from unfolded_vamp.recovery.scaled import Scaled

GRID_RATIO = 5.0  # between variances. Any Gaussian is then within 0.04 nats of a component
_SCALES = 20  # reach from the energy of y down to the least noise
_SEED = 0.02  # entries' worth of weight, from which EM can raise a component that it needs
_STRENGTHS = (1.0, 4.0, 16.0, 64.0, 256.0, 4096.0)  # in pseudo-counts, from own to all borrowed
_AT_REST = 0.01  # the relative change per undamped iteration; the noise's own error is over 10%
_LEAST_BATCH = 4  # signals, below which their spread says nothing of how alike they are


class Learner(Protocol):
    """A prior that learns in place, from the last posterior that it gave."""

    def learn(self, noise_var: Tensor) -> None: ...


class LearnedMixture(Prior):
    """A scale mixture on a fixed grid, with weights (scales + 1, 1, S, N or 1) that EM changes.

    Each signal has been scaled to the energy `energy`. The grid ends at the noise, since a
    component below that could stand in for noise and spike alike.
    """

    def __init__(self, energy: float, noise_var: Tensor, N: int, nonnegative: bool) -> None:
        steps = torch.arange(_SCALES, dtype=noise_var.dtype, device=noise_var.device)
        self.grid = (2 * energy * GRID_RATIO**-steps).view(-1, 1, 1, 1)
        self.mean_square = energy / N
        self.nonnegative = nonnegative
        # At first each of the larger components holds a fifth of the energy.
        counts = (energy / 5 / self.grid).clamp_max(N / 20) * self._audible(noise_var, _SCALES)
        self.counts = torch.cat([N - counts.sum(0, keepdim=True), counts]).clamp_min(1e-9)
        self._assume(self.counts / N, noise_var)

    def moments(self) -> tuple[float, float]:
        return 0.0, self.mean_square

    def posterior(self, belief: Belief) -> Posterior:
        self.mixed = self._mix(belief)
        return self.mixed.posterior

    def log_evidence(self, belief: Belief) -> Tensor:
        return self._mix(belief).log_evidence

    def learn(self, noise_var: Tensor) -> None:
        """The M step, from the last posterior's responsibilities."""
        shares = self.mixed.responsibilities
        S, N = shares.shape[-2:]
        self.counts = shares.sum(-1, keepdim=True)
        likelihoods = shares / self.weights
        weights = self._signal_weights(shares, likelihoods)
        if S >= _LEAST_BATCH:
            # What the other signals show of each entry, such as a dark corner of all pictures.
            others = shares.sum(-2, keepdim=True) - shares
            strength = _best_strength(others, weights, likelihoods)
            if strength < _STRENGTHS[-1]:
                # Like signals on one matrix make like errors, and must not just confirm each other.
                strength = max(strength, S / 4, 8)
                weights = (others + strength * weights) / (S - 1 + strength)
        self._assume(weights, noise_var, _SEED / N)

    def parameter_count(self) -> Tensor:
        """For each signal, how many numbers EM has fitted: a weight per component in use."""
        return self.counts[1:].clamp_max(1).sum(0).flatten()

    def _signal_weights(self, shares: Tensor, likelihoods: Tensor) -> Tensor:
        S, N = shares.shape[-2:]
        if S < _LEAST_BATCH:
            return self.counts / N
        batch = (self.counts.sum(-2, keepdim=True) - self.counts) / ((S - 1) * N)
        strength = _best_strength(self.counts - shares, batch, likelihoods)
        return (self.counts + strength * batch) / (N + strength)

    def _assume(self, weights: Tensor, noise_var: Tensor, seed: float = 0.0) -> None:
        used = max(1, int((self.grid > noise_var.min() / 2).sum()))
        slabs = weights.new_zeros(used, *weights.shape[1:])
        slabs[: len(weights) - 1] = weights[1 : used + 1]
        slabs = (slabs + seed) * self._audible(noise_var, used)
        spike = (1 - slabs.sum(0, keepdim=True)).clamp_min(1e-6)
        self.weights = torch.cat([spike, slabs.clamp_min(1e-30)])
        self.log_weights = self.weights.log()
        self.variances = torch.cat([0 * self.grid[:1], self.grid[:used]])

    def _audible(self, noise_var: Tensor, used: int) -> Tensor:
        """1 well above the noise and 0 well below it. A hard edge would keep EM from resting."""
        return 1 / (1 + (noise_var / self.grid[:used]).square())

    def _mix(self, belief: Belief) -> Mixed:
        return mix(belief, self.log_weights, self.variances, self.nonnegative)


class Borrowing(Parameters):
    """EM per signal, in the working units of `scaled`.

    Args:
        mixture: the prior if that is to be learned, or else None.
    """

    haste = 1.0  # the power of the noise's EM factor

    def __init__(self, prior: Prior | None, mixture: Learner | None, scaled: Scaled) -> None:
        assert prior is not None
        self.prior = prior
        self.mixture = mixture
        self.noise_var = scaled.noise_var
        self.size = scaled.size
        self.least_noise = scaled.least_noise
        self.learning = mixture is not None or self.least_noise is not None
        self.error = torch.ones_like(self.noise_var)
        self.quiet_steps = 0

    def em_update(self, extrinsic: Belief, posterior: Posterior, fit: Fit, d: Tensor) -> None:
        error = posterior.variance.sum(-1, keepdim=True).clamp_min(1e-300)
        change = (error / self.error).log().abs()
        self.error = error
        factor = torch.ones_like(error)
        if self.least_noise is not None:
            h = 1.0 if posterior.mean.is_complex() else 0.5
            own = (energy(fit.residual) / fit.freedom).maximum(self.least_noise)
            wanted = _shrunk_noise(own, h * fit.freedom, self.size).maximum(self.least_noise)
            # The noise moves no faster than the estimates can follow.
            factor = ((wanted / self.noise_var) ** self.haste).clamp(1 / 3, 3) ** d
            self.noise_var = self.noise_var * factor
        if self.mixture is not None:
            self.mixture.learn(self.noise_var)
        quiet = self.at_rest(change, factor.log().abs(), d)
        self.quiet_steps = self.quiet_steps + 1 if quiet else 0
        self.learning = self.quiet_steps < 2  # one quiet step may be a turning point

    def at_rest(self, error_change: Tensor, noise_change: Tensor, d: Tensor) -> bool:
        return bool((error_change.maximum(noise_change) < _AT_REST * d).all())


def _best_strength(counts: Tensor, borrowed: Tensor, likelihoods: Tensor) -> float:
    """How many pseudo-counts of `borrowed` best predict each entry, whose own count is left out."""
    strengths = counts.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    own = (counts * likelihoods).sum(0)
    other = (borrowed * likelihoods).sum(0)
    total = counts[:, 0, 0, 0].sum()
    predicted = ((own + strengths * other) / (total + strengths)).clamp_min(1e-300)
    return _STRENGTHS[int(predicted.log().sum((1, 2, 3)).argmax())]


def _shrunk_noise(own: Tensor, information: Tensor, size: Tensor) -> Tensor:
    """Empirical Bayes on the logarithms. Signals may share their noise level, or their SNR."""
    if own.numel() < _LEAST_BATCH:
        return own
    scatter = 1 / information  # the variance of a logarithm, from its degrees of freedom alone
    absolute = (own * size.square()).log()
    offsets = min((each - each.median() for each in (absolute, own.log())), key=Tensor.var)
    spread = (offsets.square().median() / 0.455 - scatter.median()).clamp_min(0)  # χ²'s median
    # A signal that lies over three deviations off is no member of the batch.
    spread = spread.maximum(offsets.square() / 9 - scatter)
    return own * (-offsets * scatter / (scatter + spread)).exp()
