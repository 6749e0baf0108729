"""Complex problems as real ones, with the real parts first and then the imaginary parts."""

from typing import TypeVar

import torch
from torch import Tensor

Noise = TypeVar("Noise", Tensor, float, Tensor | None)


def stacked(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1)


def joined(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, -1))


def real_measurements(y: Tensor, noise_var: Noise) -> tuple[Tensor, Noise]:
    """The same measurements as twice as many real ones. Each has half of the noise."""
    return stacked(y), noise_var if noise_var is None else noise_var / 2
