"""The two estimators that the layers alternate between, for one chunk of signals."""

from typing import Self

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import constant, energy, power
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.subbands import BandEstimator
from unfolded_vamp.network.output import Output, Reading
from unfolded_vamp.priors.base import Prior

NEAR_ONE = (1e-4, 1e4)  # the energies of x that the paper's clipping bounds suit
ROUNDING = 30  # times the machine epsilon: the relative error of y − A x, which counts as noise


class Estimators:
    """The linear estimator and the denoiser, for measurements y of the shape (K, S, M).

    Beliefs are about scale ⊙ x, where y = A (scale ⊙ x) + n. Posteriors are always about x.
    With an `output`, each layer brings its own measurements, and y only gives their shape.
    """

    def __init__(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        prior: Prior,
        average: bool,
        scale: Tensor | None = None,
        bands: Bands | None = None,
        output: Output | None = None,
    ) -> None:
        self.A = A
        self.output = output
        self.y = y
        self.N = A.shape[-1]
        eps = torch.finfo(y.dtype).eps
        rounding = (ROUNDING * eps) ** 2 / y.shape[-1] * energy(y.detach())
        self.noise_var = noise_var.maximum(rounding + eps**4)
        self.prior = prior
        self.average = average
        self.bands = bands
        self.linear = A.estimator(y, average) if bands is None else BandEstimator(A, y, bands)
        self.scale = scale
        if scale is not None:
            self.inverse = scale.reciprocal()
            self.squares = scale.square()

    @classmethod
    def posed(
        cls,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        prior: Prior,
        *,
        average: bool,
        equalize: bool,
        unit: float | Tensor = 1.0,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """For y = A x + n, with beliefs about x / unit, on columns of equal norm if `equalize`.

        The clipping bounds are absolute, so `unit` decides where they bite.
        """
        size: float | Tensor = 1.0
        scale = None
        if equalize:
            A, scale, gain = A.equalized
            size = gain * unit
            scale = scale / unit
        elif isinstance(unit, Tensor) or unit != 1:
            size = unit
            scale = noise_var.new_ones(()) / unit
        output = None if likelihood is None else Output(Reading(likelihood, y), size)
        if scale is not None:
            y = y / size
            noise_var = noise_var / size / size
        return cls(A, y, noise_var, prior, average, scale, output=output)

    def initial_belief(self) -> Belief:
        """The Gaussian with the prior's mean and variance, once for all signals of a matrix."""
        mean, variance = self.prior.moments()
        shape = (1, 1, self.N)
        means = self.y.new_zeros(shape).add_(mean)
        variances = self.noise_var.new_zeros(shape).add_(variance)
        belief = self.as_belief(Posterior(means, variances, variances))
        return Belief(belief.mean.expand(len(self.y), -1, -1), belief.clipped().precision)

    def initial_measurements(self, belief: Belief) -> Belief | None:
        """What y says of A x under the prior alone, if there is a likelihood."""
        if self.output is None:
            return None
        columns = power(self.A.norms).reshape(-1, 1, self.N)
        variance = (columns / belief.precision).sum(-1, keepdim=True) / self.y.shape[-1]
        return self.output.measured(self.A.forward(belief.mean), variance, self.noise_var)

    def estimate(self, belief: Belief, measured: Belief | None, e: Tensor) -> Belief:
        """The linear estimate, under e times the noise."""
        if measured is None:
            return self.linear(belief, self.noise_var * e)
        self.linear.measure(measured.mean)
        return self.linear(belief, e / measured.precision)

    def remeasured(self, measured: Belief, e: Tensor, before: Belief, after: Belief) -> Belief:
        """The measurements for the next layer, after `estimate` has turned `before` to `after`."""
        assert self.output is not None
        fit = self.linear.fit(self.A, measured.mean, before, after)
        return self.output.remeasured(measured.over(e), fit, self.noise_var)

    def about_x(self, belief: Belief) -> Belief:
        """The belief with the scale undone."""
        if self.scale is None:
            return belief
        return Belief(belief.mean * self.inverse, belief.precision * self.squares)

    def denoise(self, belief: Belief) -> Posterior:
        """The non-linear estimator: the prior times the belief."""
        return self.prior.posterior(self.about_x(belief))

    def as_belief(self, posterior: Posterior) -> Belief:
        """The Gaussian with the posterior's mean and its average, group or individual variances."""
        mean = posterior.mean
        variance = posterior.variance
        if self.scale is not None:
            mean = mean * self.scale
            variance = variance * self.squares
        count = 1
        if self.bands is not None:
            variance = self.bands.pooled(variance)
        elif self.average:
            count = self.N
            variance = variance.sum(-1, keepdim=True)
        if variance.requires_grad:  # below the clipping bound, where 1/variance² would overflow
            variance = variance.clamp_min(1e-16)
        return Belief(mean, torch.div(constant(count, variance), variance))
