"""Isotropic total variation (Rudin, Osher and Fatemi, 1992), by ADMM (Boyd et al., 2011):

x̂ = argmin ½ ‖y − A x‖² + weight Σ |∇x|.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.operators.convert import as_operator

_PENALTY = 20.0  # over the weight. ADMM then shrinks gradients by a twentieth of the grey range
_FIRST_STEPS = 30  # of conjugate gradients, for a start near the solution
_STEPS = 3  # in each iteration


@torch.no_grad()
def total_variation(
    A: Any, y: Tensor, noise_var: float, weight: float | None = None, iterations: int = 80
) -> Tensor:
    """For images from 0 to 1, real or complex, and y (S, M). Gradients wrap around the border."""
    operator = as_operator(A)
    if operator.image_shape is None:
        raise InputError("Total variation needs an operator that knows the shape of its images.")
    shape = operator.image_shape
    matrix = operator.checked(y.dtype, y.device)
    weight = 8 * noise_var if weight is None else weight
    rho = _PENALTY * weight

    def differences(x: Tensor) -> Tensor:
        images = x.unflatten(-1, shape)
        return torch.stack([images.roll(-1, axis) - images for axis in (-2, -1)])

    def transposed(field: Tensor) -> Tensor:
        down, along = field
        return (down.roll(1, -2) - down + along.roll(1, -1) - along).flatten(2)

    def system(x: Tensor) -> Tensor:
        return matrix.normal(x) + rho * transposed(differences(x))

    back = matrix.adjoint(y[None])
    x = truncated(system, back, _FIRST_STEPS)
    dual = torch.zeros_like(differences(x))
    for _ in range(iterations):
        field = differences(x) + dual
        sizes = power(field).sum(0).sqrt().clamp_min(1e-12)
        shrunk = field * (1 - 1 / (_PENALTY * sizes)).clamp_min(0)
        dual = field - shrunk
        x = x + truncated(system, back + rho * transposed(shrunk - dual) - system(x), _STEPS)
    return x[0]
