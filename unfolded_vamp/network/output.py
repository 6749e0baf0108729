"""The output step of generalised VAMP (Schniter, Rangan and Fletcher, 2016).

The linear estimator knows only white Gaussian noise. So each layer hands it the Gaussian
measurements that say as much about A x as y does, given what the last layer believed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import power
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.lmmse import Fit

_LEAST_CURVATURE = 1e-6  # times 1/τ. A likelihood that is not log-concave may give less than none


class Reading(NamedTuple):
    """Measurements y of the shape (K, S, M), in its own units.

    Attributes:
        observed: which entries count.
        relative_noise: each entry's noise variance, over that of its signal.
        offsets: how many equal parts of a signal each have an unknown offset: 0, 1, or 2 for
            stacked real and imaginary parts.
        first_offset: where their estimate starts.
    """

    likelihood: Likelihood
    y: Tensor
    observed: Tensor | None = None
    relative_noise: Tensor | float = 1.0
    offsets: int = 0
    first_offset: Tensor | float = 0.0


class Output:
    """A reading of size · (A x + n) + offset.

    Attributes:
        belief: the last one about the z that the likelihood saw, in the reading's units.
        score: the derivative of ln p(y) by each entry of A x, at that belief.
        curvature: the second derivative, negated.
    """

    def __init__(
        self, reading: Reading, size: Tensor | float, offset: Tensor | float = 0.0
    ) -> None:
        self.reading = reading
        self.likelihood = reading.likelihood
        self.size = size
        self.offset = offset

    def measured(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Belief:
        """The Gaussian measurements that stand in for y, if A x has this mean and variance."""
        _, y, observed, relative_noise, *_ = self.reading
        self.noise_var = noise_var
        noise = noise_var * relative_noise
        total = variance + noise
        self.belief = Belief(self.size * mean + self.offset, (self.size**2 * total).reciprocal())
        z, z_variance = self.likelihood.posterior(y, self.belief)
        left = z_variance * self.belief.precision
        self.score = (z - self.belief.mean) / (self.size * total)
        self.curvature = (1 - left) / total
        unexplained = (noise + variance * left) / total  # 1 − τ curvature, which would cancel
        if observed is not None:
            self.score = self.score * observed
            self.curvature = self.curvature * observed
            unexplained = torch.where(observed, unexplained, 1)
        curvature = self.curvature.mean(-1, keepdim=True)
        curvature = curvature.maximum(_LEAST_CURVATURE / (variance + noise_var))
        return Belief(mean + self.score / curvature, curvature / unexplained.mean(-1, keepdim=True))

    def remeasured(self, used: Belief, fit: Fit, noise_var: Tensor) -> Belief:
        """New Gaussian measurements, after a linear estimate from the measurements `used`."""
        M = used.mean.shape[-1]
        leverage = (M / fit.freedom - 1).clamp_min(1e-9)
        mean = used.mean - fit.residual * (1 + leverage)
        return self.measured(mean, leverage / used.precision, noise_var)

    def fit(self) -> Fit:
        """The noise's share of the last residual, for its EM update."""
        noise = self.noise_var * self.reading.relative_noise
        freedom = (noise * self.curvature).sum(-1, keepdim=True)
        residual = (self.noise_var * noise).sqrt() * self.score
        # Where the two have opposite signs, the noise is simply too small.
        return Fit(residual, freedom.maximum(0.1 * (noise * power(self.score)).sum(-1, True)))

    def learn(self, d: Tensor) -> None:
        """One step of EM for the likelihood, and a damped step of Newton's for the offsets."""
        _, y, observed, _, offsets, _ = self.reading
        everywhere = torch.ones_like(y, dtype=torch.bool) if observed is None else observed
        self.likelihood = self.likelihood.em_update(y, self.belief, everywhere)
        if offsets:
            score = self.score.unflatten(-1, (offsets, -1)).sum(-1)
            curvature = self.curvature.clamp_min(0).unflatten(-1, (offsets, -1)).sum(-1)
            step = (score / curvature).nan_to_num(0, 0, 0)
            step = step.repeat_interleave(y.shape[-1] // offsets, -1)
            self.offset = self.offset + d * self.size * step
