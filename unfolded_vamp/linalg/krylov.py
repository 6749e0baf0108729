"""Methods that know a matrix only by its products: conjugate gradients and Lanczos quadrature.

Conjugate gradients (Hestenes and Stiefel, 1952) solve K u = b, with one system for each signal.
Lanczos quadrature finds as much of the spectrum of A as the trace of an inverse needs.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.linalg.probes import LinearMap, Products, signs

KRYLOV_STEPS = 300  # here and in Lanczos's iteration: resolves a condition number near 100
_GRADIENT_ACCURACY = 1e-10  # of a gradient's squared residual, as a share of its right-hand side
_SOLVED = 1e-10  # of the first squared residual. Below it, steps would only follow the rounding
_TRACE_ENTRIES = 2**16  # of all probes together, which gives a trace to about 0.5%
_TRACE_PROBES = 32  # at most, since each costs two products per step


def steps(
    multiply: LinearMap, residual: Tensor, tolerance: Tensor | float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each step's length and direction, and the squared residual after it.

    A signal stands still once its squared residual is within `tolerance`.
    """
    direction = residual
    size = energy(residual)
    while (unsolved := size > tolerance).any():
        image = multiply(direction)
        length = torch.where(unsolved, size / inner(direction, image), 0)
        residual = residual - length * image
        before = size
        size = energy(residual)
        yield length, direction, size
        direction = residual + torch.where(unsolved, size / before, 0) * direction


def truncated(
    multiply: LinearMap, b: Tensor, count: int, precondition: LinearMap | None = None
) -> Tensor:
    """u after so many steps from zero. Its gradient is that of these very steps."""
    residual = b
    direction = residual if precondition is None else precondition(residual)
    size = inner(residual, direction)
    floor = _SOLVED * size.detach() + torch.finfo(size.dtype).tiny ** 0.5
    u = torch.zeros_like(b)
    for left in reversed(range(count)):
        image = multiply(direction)
        length = size / (inner(direction, image) + floor)
        u = u + length * direction
        if left:
            residual = residual - length * image
            ahead = residual if precondition is None else precondition(residual)
            before, size = size, inner(residual, ahead)
            direction = ahead + size / (before + floor) * direction
    return u


def best_multiple(start: Tensor, image: Tensor, b: Tensor) -> Tensor:
    """The best factor on `start`, whose product is `image`. It is never worse than zero."""
    return inner(start, b) / inner(start, image).clamp_min(torch.finfo(b.dtype).tiny)


@torch.no_grad()
def solve(
    multiply: LinearMap, b: Tensor, tolerance: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """u, and the factor by which its squared residual ‖b − K u‖² exceeds `tolerance`."""
    rounding = (30 * torch.finfo(b.dtype).eps) ** 2 * energy(b)  # which allows no less
    tolerance = tolerance.maximum(rounding).clamp_min(torch.finfo(b.dtype).tiny)
    u = torch.zeros_like(b)
    residual = b.detach()
    if start is not None:
        image = multiply(start)
        share = best_multiple(start, image, b)
        u = share * start
        residual = b - share * image
    left = energy(residual)
    for length, direction, size in islice(steps(multiply, residual, tolerance), KRYLOV_STEPS):
        u = u + length * direction
        left = size
    return u, left / tolerance


def with_gradient(multiply: LinearMap, b: Tensor, u: Tensor) -> Tensor:
    """The solution u, with the gradient of K⁻¹ b. No step of the solver has to be stored."""
    return u + _Implicit.apply(b - multiply(u), multiply)


class _Implicit(torch.autograd.Function):
    """Zero, with the gradient of K⁻¹ residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, multiply: LinearMap) -> Tensor:
        ctx.multiply = multiply
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return solve(ctx.multiply, gradient, _GRADIENT_ACCURACY * energy(gradient))[0], None


class Quadrature(NamedTuple):
    """Σ f(w) over the min(M, N) eigenvalues w of A Aᴴ is about Σ weights · f(nodes).

    Attributes:
        coupling: for a trainable A, zeros (probes, steps, steps) that carry the gradient: the Gram
            matrix between each probe's Ritz vectors, times their weights' roots, less its value.
    """

    nodes: Tensor
    weights: Tensor
    coupling: Tensor | None = None

    def resolvent_trace(self, ridge: Tensor) -> Tensor:
        """The trace of (A Aᴴ + ridge)⁻¹, for a ridge of the shape (K, S, 1)."""
        g = (self.nodes + ridge).reciprocal()
        trace = (self.weights * g).sum(-1, keepdim=True)
        if self.coupling is None:
            return trace
        g = g.unflatten(-1, self.coupling.shape[:2])
        return trace - torch.einsum("...pi,pij,...pj->...", g, self.coupling, g)[..., None]


def _gram_product(A: Products, v: Tensor) -> Tensor:
    """A Aᴴ v or Aᴴ A v, whichever matrix is the smaller."""
    M, N = A.shape
    return A.forward(A.adjoint(v)) if M <= N else A.adjoint(A.forward(v))


def lanczos_quadrature(A: Products) -> Quadrature:
    """Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), one run for every layer."""
    M, N = A.shape
    rank = min(M, N)
    count = min(_TRACE_PROBES, -(-_TRACE_ENTRIES // rank))
    tridiagonal, basis = _lanczos(A, signs(count, rank, A.dtype, A.device) / rank**0.5)
    nodes, vectors = torch.linalg.eigh(tridiagonal)
    vectors = vectors * (rank / count) ** 0.5
    real = A.dtype.to_real()
    weights = vectors[:, 0].square().flatten().to(A.device, real)
    nodes = nodes.flatten().clamp_min(0).to(A.device, real)
    if not A.trainable:
        return Quadrature(nodes, weights)
    mixing = (vectors * vectors[:, :1] * (count / rank) ** 0.5).to(A.device, real)
    ritz = mixing.mT.to(A.dtype) @ torch.cat(basis).transpose(0, 1)
    images = (A.adjoint if M <= N else A.forward)(ritz.flatten(0, 1)[None])[0]
    images = images.unflatten(0, ritz.shape[:2])
    gram = (images @ images.mH).real
    return Quadrature(nodes, weights, gram - gram.detach())


@torch.no_grad()
def _lanczos(A: Products, v: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each unit vector's tridiagonal matrix, and the Lanczos vectors if A is trainable."""
    count, rank = v.shape[1:]
    previous = torch.zeros_like(v)
    beta = v.real.new_zeros(1, count, 1)
    pivot = torch.ones_like(beta)
    residual = torch.ones_like(beta)  # of conjugate gradients on the same vectors
    tiny = torch.finfo(beta.dtype).tiny
    alphas = []
    betas = []
    basis = []
    for _ in range(min(rank, KRYLOV_STEPS)):
        if A.trainable:
            basis.append(v)
        following = _gram_product(A, v) - beta * previous
        alpha = inner(v, following)
        following -= alpha * v
        pivot = (alpha - beta.square() / pivot).clamp_min(tiny)
        beta = energy(following).sqrt()
        alphas.append(alpha.flatten())
        betas.append(beta.flatten())
        residual = residual * beta / pivot
        if residual.max() < 1e-3:  # the quadrature's error is about the square of this
            break
        previous = v
        v = following / beta.clamp_min(tiny)

    diagonal = torch.stack(alphas, 1).cpu().double()
    below = torch.stack(betas, 1).cpu().double()[:, :-1]
    return diagonal.diag_embed() + below.diag_embed(-1), basis
