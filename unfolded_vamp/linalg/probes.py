"""A matrix that is known only by its products, and what seeded random vectors reveal of it."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power, root, widened

BLOCK_ENTRIES = 2**21  # of the vectors that are multiplied at once
_NORM_PROBES = 64  # gives each norm to 9%. Equalising is exact with any norms, and only helps less
LinearMap = Callable[[Tensor], Tensor]


class Products(Protocol):
    """A x and Aᴴ y, along the last axis of signals (K, S, ·).

    Attributes:
        trainable: whether the products depend on tensors that want a gradient.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    trainable: bool

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


def signs(count: int, size: int, dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Random ±1 of the shape (1, count, size), without touching the global random state."""
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(2, (1, count, size), generator=generator, device="cpu")
    return (2 * bits - 1).to(device, dtype)


def gaussian(
    count: int, size: int, dtype: torch.dtype, device: torch.device, seed: int = 0
) -> Tensor:
    """Like `signs`, where two entries must not cancel by chance."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(1, count, size, generator=generator, dtype=dtype, device="cpu").to(device)


def materialised(A: Products) -> Tensor:
    """A, from its products with unit vectors."""
    M, N = A.shape
    by_rows = N > 8 * M  # `forward` defines A, so the adjoint is used only where it saves much
    size = M if by_rows else N
    places = torch.arange(size, device=A.device)
    multiply = A.adjoint if by_rows else A.forward
    blocks = [
        multiply((chosen[:, None] == places).to(A.dtype)[None])[0]
        for chosen in places.split(max(1, BLOCK_ENTRIES // max(M, N)))
    ]
    matrix = torch.cat(blocks)
    return (matrix.conj().resolve_conj() if by_rows else matrix.mT).contiguous()


def column_norms(A: Products) -> Tensor:
    """For random signs z, the mean of |Aᴴ z|² is each column's energy."""
    M, N = A.shape
    count = 8 if 8 * max(M, N) <= BLOCK_ENTRIES else 1
    first = second = widened(torch.zeros(N, device=A.device))
    for seed in range(_NORM_PROBES // count):
        samples = widened(power(A.adjoint(signs(count, M, A.dtype, A.device, seed)))[0])
        first = first + samples.sum(0) / _NORM_PROBES
        second = second + samples.square().sum(0) / _NORM_PROBES
    seen = first > 0
    energies = first[seen]
    if len(energies) > 1 and (spread := energies.log().var()) > 0:
        # James and Stein: keep only the part of the spread that the probes did not cause.
        scatter = (second[seen] / energies.square() - 1).mean() / (_NORM_PROBES - 1)
        logarithms = energies.log() - energies.log().mean()
        shrunk = ((1 - scatter / spread).clamp(0, 1) * logarithms).exp()
        first = first.masked_scatter(seen, shrunk * (energies.mean() / shrunk.mean()))
    return root(first).to(A.dtype.to_real())
