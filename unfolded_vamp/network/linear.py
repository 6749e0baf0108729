"""Linear estimators: the measurements y = A x + n times a Gaussian belief about x."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_vamp.network.belief import Belief, power
from unfolded_vamp.network.cholesky import solve_loaded
from unfolded_vamp.network.matrix import MatrixGroup, widened
from unfolded_vamp.network.operators import OrthonormalOperator
from unfolded_vamp.network.priors import constant

# Takes the belief and the noise variance. Signals have the shape (K, S, N), for K matrices.
LinearEstimator = Callable[[Belief, Tensor], Belief]


class SpectralEstimator:
    """Average variances from the spectrum of A: two matrix products per call.

    With z = Uᴴ y and g = 1 / (w + σn² Λ), the mean is x̃ + Bᴴ (g ⊙ (z − B x̃)) and the variance is
    (1 − Σ w g / N) / Λ.
    """

    def __init__(self, matrices: MatrixGroup, y: Tensor) -> None:
        U, self.w, B = matrices.spectrum
        self.z = y @ U.conj()
        self.forward, self.adjoint = B.mT, B.conj().resolve_conj()
        rank, self.N = B.shape[1:]
        self.unseen = constant(1 - rank / self.N, self.w)

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        load = noise_var * belief.precision
        g = (self.w + load).reciprocal_()
        residual = self.z - torch.bmm(belief.mean, self.forward)
        mean = torch.baddbmm(belief.mean, residual * g, self.adjoint)
        # 1 − Σ w g / N, written as a sum of positive terms so that it cannot cancel.
        left = torch.addcmul(self.unseen, load, g.sum(-1, keepdim=True), value=1 / self.N)
        return Belief(mean, belief.precision / left)


class OrthonormalEstimator:
    """The spectral estimator where A Aᴴ = I, so that B = A and w = 1."""

    def __init__(self, A: OrthonormalOperator, y: Tensor) -> None:
        self.A, self.y = A, y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        load = noise_var * belief.precision
        mean = belief.mean + self.A.adjoint((self.y - self.A.forward(belief.mean)) / (1 + load))
        return Belief(mean, belief.precision / (1 - M / N + M / N * load / (1 + load)))


class CholeskyEstimator:
    """Individual variances from K = Aᴴ A + σn² diag(Λ), factorised in double precision.

    The mean is K⁻¹ (Aᴴ y + σn² λ) and the variances are σn² diag(K⁻¹). The M x M (Woodbury) form
    would cancel wherever a precision was clipped.
    """

    def __init__(self, matrices: MatrixGroup, y: Tensor, average: bool = False) -> None:
        self.gram, self.average = matrices.gram, average
        self.matched = widened(y) @ widened(matrices.A).conj()
        # Past 90 dB the load would vanish in the rounding of Aᴴ A, and leave K singular.
        self.least_noise = 1e-9 * power(widened(y.detach())).mean(-1, keepdim=True)

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        precision = widened(belief.precision)
        noise_var = widened(noise_var).maximum(self.least_noise)
        load = (noise_var * precision).expand(self.matched.shape)
        mean, diagonal = solve_loaded(self.gram, load, self.matched + load * belief.mean)
        if self.average:
            diagonal = diagonal.mean(-1, keepdim=True)
        precision = (noise_var * diagonal).reciprocal()
        return Belief(mean.to(belief.mean.dtype), precision.to(belief.precision.dtype))
