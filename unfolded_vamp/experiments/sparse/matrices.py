"""Families of measurement matrices."""

import math

import torch
from torch import Tensor

from unfolded_vamp.experiments.random import correlate_columns
from unfolded_vamp.experiments.sparse.settings import DataSettings


def draw_matrices(data: DataSettings, count: int, generator: torch.Generator) -> Tensor:
    """`count` matrices of the configured family, each scaled to ‖A‖_F = √N."""
    shape = (count, data.M, data.N)
    dtype = torch.complex64 if data.complex else torch.float32
    if data.blur is not None:
        offsets = torch.linspace(0, data.N - 1, data.M)[:, None] - torch.arange(data.N)
        kernel = (-0.5 * (offsets / data.blur).square()).clamp_min(-40).exp()  # no denormal numbers
        A = kernel.to(dtype).repeat(count, 1, 1)
    elif data.entries == "binary":
        A = torch.randint(2, shape, generator=generator).to(dtype)
    else:
        A = torch.randn(shape, generator=generator, dtype=dtype)
    if data.correlation:
        correlate_columns(A, data.correlation)
    if data.mean:
        A += data.mean
    if data.condition_number is not None:
        U, _, Vh = torch.linalg.svd(A, full_matrices=False)
        A = U * torch.logspace(0, -math.log10(data.condition_number), len(Vh[0])) @ Vh
    if data.power_profile < 1:
        amplitudes = data.power_profile ** torch.linspace(0, 0.5, data.N)
        A *= amplitudes[torch.rand(count, 1, data.N, generator=generator).argsort(-1)]
    norms = torch.linalg.matrix_norm(A, keepdim=True)
    return A.mul_(math.sqrt(data.N) / torch.where(norms > 0, norms, 1))
