"""The LMMSE estimate from products alone, by conjugate gradients."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.operators.lmmse import LinearEstimator
from unfolded_vamp.operators.probes import KRYLOV_STEPS

if TYPE_CHECKING:
    from unfolded_vamp.operators.base import Operator

_ACCURACY = 1e-5  # the solver's squared error, as a share of the error that the noise causes
_GRADIENT_ACCURACY = 1e-10  # the same for gradients, as a share of the right-hand side


class IterativeEstimator(LinearEstimator):
    """Average variances for a large operator. Each solve starts from the one before.

    With the load σn² Λ, the mean is x̃ + (Aᴴ A + load)⁻¹ Aᴴ (y − A x̃). In this form each step
    of the solver raises the posterior, so even an unfinished solve is a sound estimate. The
    variance is the spectral estimator's, with a quadrature for the spectrum.
    """

    def __init__(self, A: "Operator", y: Tensor) -> None:
        self.A = A
        self.y = y
        self.nodes, self.weights = A.quadrature
        self.solution: Tensor | None = None

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        load = noise_var * belief.precision
        residual = self.y - self.A.forward(belief.mean)
        tolerance = _ACCURACY * min(M, N) * noise_var * (self.nodes.min() + load)
        step = self._solve(load, self.A.adjoint(residual), tolerance)
        unresolved = (self.weights * load / (self.nodes + load)).sum(-1, keepdim=True)
        left = (N - min(M, N) + unresolved) / N
        return Belief(belief.mean + step, belief.precision / left)

    def log_det(self, load: Tensor) -> Tensor:
        return (self.weights * (self.nodes / load).log1p()).sum(-1, keepdim=True)

    def _solve(self, load: Tensor, b: Tensor, tolerance: Tensor) -> Tensor:
        def multiply(v: Tensor) -> Tensor:
            return self.A.adjoint(self.A.forward(v)) + load * v

        def solve_for_gradient(gradient: Tensor) -> Tensor:
            return conjugate_gradients(multiply, gradient, _GRADIENT_ACCURACY * energy(gradient))[0]

        self.solution, solved = conjugate_gradients(multiply, b, tolerance, self.solution)
        self.stalled = not solved
        if not torch.is_grad_enabled():
            return self.solution
        return self.solution + _Implicit.apply(b - multiply(self.solution), solve_for_gradient)


@torch.no_grad()
def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], b: Tensor, tolerance: Tensor, start: Tensor | None = None
) -> tuple[Tensor, bool]:
    """Solve K u = b for each signal, and say whether ‖b − K u‖² fell to `tolerance` for all."""
    info = torch.finfo(b.dtype)
    tolerance = tolerance.maximum((30 * info.eps) ** 2 * energy(b))  # rounding allows no less
    u = torch.zeros_like(b)
    residual = b.detach()
    if start is not None:
        # The best multiple of the start is never worse than a start from zero.
        image = multiply(start)
        share = inner(start, b) / inner(start, image).clamp_min(info.tiny)
        u = share * start
        residual = b - share * image
    direction = residual
    size = energy(residual)
    for _ in range(KRYLOV_STEPS):
        unsolved = size > tolerance
        if not unsolved.any():
            return u, True
        image = multiply(direction)
        length = torch.where(unsolved, size / inner(direction, image), 0)
        u = u + length * direction
        residual = residual - length * image
        before = size
        size = energy(residual)
        direction = residual + torch.where(unsolved, size / before, 0) * direction
    # Up to the error that the noise causes anyway, an unfinished solve does no harm.
    return u, bool((size <= tolerance / _ACCURACY).all())


class _Implicit(torch.autograd.Function):
    """Zero, with the gradient of K⁻¹ residual: so no step of the solver has to be stored."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None
