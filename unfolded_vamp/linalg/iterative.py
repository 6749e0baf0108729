"""The LMMSE estimate from products alone, by conjugate gradients."""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.linalg import conjugate_gradients
from unfolded_vamp.linalg.lanczos import Quadrature
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.products import Products

_ACCURACY = 1e-5  # the solver's squared error, as a share of the error that the noise causes


class IterativeEstimator(LinearEstimator):
    """Average variances for a large operator. Each solve starts from the one before.

    With the ridge σn² Λ, the mean is x̃ + (Aᴴ A + ridge)⁻¹ Aᴴ (y − A x̃). In this form each step
    of the solver raises the posterior, so even an unfinished solve is a sound estimate. The
    variance is the spectral estimator's, with a quadrature for the spectrum.
    """

    def __init__(self, A: Products, y: Tensor, quadrature: Quadrature) -> None:
        self.A = A
        self.y = y
        self.quadrature = quadrature
        self.solution: Tensor | None = None

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        ridge = noise_var * belief.precision
        residual = self.y - self.A.forward(belief.mean)
        tolerance = _ACCURACY * min(M, N) * noise_var * (self.quadrature.nodes.min() + ridge)
        step = self._solve(ridge, self.A.adjoint(residual), tolerance)
        unresolved = ridge * self.quadrature.resolvent_trace(ridge)
        left = (N - min(M, N) + unresolved) / N
        return Belief(belief.mean + step, belief.precision / left)

    def log_det(self, ridge: Tensor) -> Tensor:
        nodes, weights, _ = self.quadrature
        return (weights * (nodes / ridge).log1p()).sum(-1, keepdim=True)

    def _solve(self, ridge: Tensor, b: Tensor, tolerance: Tensor) -> Tensor:
        def multiply(v: Tensor) -> Tensor:
            return self.A.adjoint(self.A.forward(v)) + ridge * v

        self.solution, excess = conjugate_gradients.solve(multiply, b, tolerance, self.solution)
        # Up to the error that the noise causes anyway, an unfinished solve does no harm.
        self.stalled = not bool((excess <= 1 / _ACCURACY).all())
        if not torch.is_grad_enabled():
            return self.solution
        return conjugate_gradients.with_gradient(multiply, b, self.solution)
