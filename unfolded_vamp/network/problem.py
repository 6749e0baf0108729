"""What the layers need to know about one chunk of signals."""

import torch
from torch import Tensor

from unfolded_vamp.network.belief import Belief, Posterior
from unfolded_vamp.network.linear import (
    CholeskyEstimator,
    LinearEstimator,
    OrthonormalEstimator,
    SpectralEstimator,
)
from unfolded_vamp.network.matrix import MatrixGroup
from unfolded_vamp.network.operators import OrthonormalOperator
from unfolded_vamp.network.priors import Prior, constant


class Problem:
    """Measurements y, of shape (K, S, M), with their two estimators.

    Beliefs are about c ⊙ x / unit, with c the column scale if `equalize` is set. The clipping
    bounds are absolute, so `unit` decides where they bite. Posteriors are always about x.
    """

    def __init__(
        self,
        A: MatrixGroup | OrthonormalOperator,
        y: Tensor,
        noise_var: Tensor,
        prior: Prior,
        *,
        average: bool,
        equalize: bool,
        unit: float = 1.0,
    ) -> None:
        self.scale: Tensor | None = None
        if unit != 1:
            y, noise_var, self.scale = y / unit, noise_var / unit**2, noise_var.new_tensor(1 / unit)
        self.y, self.prior, self.average = y, prior, average
        self.noise_var = noise_var.clamp_min(torch.finfo(y.dtype).eps ** 4)
        self.linear: LinearEstimator
        if isinstance(A, OrthonormalOperator):
            self.N, self.linear = A.shape[1], OrthonormalEstimator(A, y)
        else:
            self.N = A.A.shape[2]
            if equalize:
                self.scale, A = A.column_scale / unit, A.equalized
            # An eigendecomposition has no reliable gradient, so a trainable A goes without one.
            spectral = average and not A.A.requires_grad
            self.linear = SpectralEstimator(A, y) if spectral else CholeskyEstimator(A, y, average)
        if self.scale is not None:
            self.inverse, self.squares = self.scale.reciprocal(), self.scale.square()

    def initial_belief(self) -> Belief:
        """The Gaussian with the prior's mean and variance, once for all signals of a matrix."""
        mean, variance = self.prior.moments()
        shape = (1, 1, self.N)
        variances = self.noise_var.new_full(shape, variance)
        belief = self.as_belief(Posterior(self.y.new_full(shape, mean), variances, variances))
        return Belief(belief.mean.expand(len(self.y), 1, -1), belief.clipped().precision)

    def about_x(self, belief: Belief) -> Belief:
        """The belief with the equalisation undone."""
        if self.scale is None:
            return belief
        return Belief(belief.mean * self.inverse, belief.precision * self.squares)

    def denoise(self, belief: Belief) -> Posterior:
        """The non-linear estimator: the prior times the belief."""
        return self.prior.posterior(self.about_x(belief))

    def as_belief(self, posterior: Posterior) -> Belief:
        """The Gaussian with the posterior's mean and its average or individual variances."""
        mean, variance = posterior.mean, posterior.variance
        if self.scale is not None:
            mean, variance = mean * self.scale, variance * self.squares
        count = self.N if self.average else 1
        if self.average:
            variance = variance.sum(-1, keepdim=True)
        if variance.requires_grad:  # below the clipping bound, where 1/variance² would overflow
            variance = variance.clamp_min(1e-16)
        return Belief(mean, torch.div(constant(count, variance), variance))
