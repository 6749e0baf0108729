"""Conjugate gradients (Hestenes and Stiefel, 1952) for K u = b, one system for each signal."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.linalg.products import Product

KRYLOV_STEPS = 300  # here and in Lanczos's iteration: resolves a condition number near 100
_GRADIENT_ACCURACY = 1e-10  # of a gradient's squared residual, as a share of its right-hand side
_SOLVED = 1e-10  # of the first squared residual. Below it, steps would only follow the rounding


def steps(
    multiply: Product, residual: Tensor, tolerance: Tensor | float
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
    multiply: Product, b: Tensor, count: int, precondition: Product | None = None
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
    multiply: Product, b: Tensor, tolerance: Tensor, start: Tensor | None = None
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


def with_gradient(multiply: Product, b: Tensor, u: Tensor) -> Tensor:
    """The solution u, with the gradient of K⁻¹ b. No step of the solver has to be stored."""
    return u + _Implicit.apply(b - multiply(u), multiply)


class _Implicit(torch.autograd.Function):
    """Zero, with the gradient of K⁻¹ residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, multiply: Product) -> Tensor:
        ctx.multiply = multiply
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return solve(ctx.multiply, gradient, _GRADIENT_ACCURACY * energy(gradient))[0], None
