"""Constellations, in the order of their bit labels, and the simplest form to search each in."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.operators.matrix import Dense, Matrix

QAM_ORDERS = (4, 16, 64, 256, 1024)
STANDARD_BITS = (1, 2, 4, 6, 8, 10)
LABELS = ("802.11", "3gpp")
_SAME = 1e-5  # of the largest point: the rounding of single precision, with room to spare
_MOST_POINTS = 4096


def qam_points(order: int, labels: str) -> list[complex]:
    """Square QAM of unit power. The point k carries the bits of k, the most significant first."""
    check_choice("The order of a QAM", order, QAM_ORDERS)
    check_choice("labels", labels, LABELS)
    side = math.isqrt(order)
    spacing = math.sqrt(3 / (2 * (order - 1)))
    if labels == "802.11":
        by_label = sorted(range(side), key=lambda rank: rank ^ (rank >> 1))
        levels = [(2 * rank - side + 1) * spacing for rank in by_label]
        return [complex(a, b) for a in levels for b in levels]
    signs = 1 - 2 * bits_of(order)
    return [complex(_folded(row[::2]), _folded(row[1::2])) * spacing for row in signs.tolist()]


def standard_points(bits: int) -> list[complex]:
    """The constellation of TS 38.211, section 5.1, with so many bits per symbol."""
    check_choice("bits", bits, STANDARD_BITS)
    return [(1 + 1j) / 2**0.5, -(1 + 1j) / 2**0.5] if bits == 1 else qam_points(2**bits, "3gpp")


def _folded(signs: Sequence[int]) -> float:
    """TS 38.211's amplitude s₀ (2ᵐ⁻¹ − s₁ (2ᵐ⁻² − …)), for the signs s = 1 − 2 b of m bits."""
    return signs[0] * (2 ** (len(signs) - 1) - (_folded(signs[1:]) if signs[1:] else 0))


def bits_of(count: int) -> np.ndarray:
    """The bits (count, log₂ count) of the labels from 0 to count − 1."""
    return np.arange(count)[:, None] >> np.arange(count.bit_length() - 2, -1, -1) & 1


def checked_points(points: Any) -> tuple[complex, ...]:
    try:
        values = tuple(map(complex, points.tolist() if hasattr(points, "tolist") else points))
    except (TypeError, ValueError):
        raise InputTypeError("points must be numbers, in the order of their labels.") from None
    count = len(values)
    if not 2 <= count <= _MOST_POINTS or count & (count - 1):
        raise InputError(f"Give 2, 4, 8, … up to {_MOST_POINTS} points, not {count}.")
    if len(set(values)) < count or not math.isfinite(sum(map(abs, values))):
        raise InputError("The points must be finite, and differ from each other.")
    return values


class Alphabet(NamedTuple):
    """What one searched entry u can be. A symbol is `unit` times u, or times u₁ + i u₂.

    Attributes:
        levels: in the order of their labels, at a least distance of 2. They are real if the points
            lie on a line or on a grid, and else complex.
        unit: the scale, and for a line its direction.
        bit_order: for a grid, each bit's place among those of u₁ and then u₂. Else None.
    """

    levels: np.ndarray
    unit: complex
    bit_order: list[int] | None

    def to_entries(self, values: Tensor) -> Tensor:
        """From a value for each bit of each symbol (..., N, bits), to those of the entries."""
        if self.bit_order is None:
            return values
        order = sorted(range(len(self.bit_order)), key=self.bit_order.__getitem__)
        return torch.cat(_reordered(values, order).chunk(2, -1), -2)

    def to_symbols(self, values: Tensor) -> Tensor:
        """The way back."""
        if self.bit_order is None:
            return values
        return _reordered(torch.cat(values.chunk(2, -2), -1), self.bit_order)


def _reordered(values: Tensor, order: list[int]) -> Tensor:
    """Along a short last axis, this is several times faster than indexing."""
    columns = values.unbind(-1)
    return torch.stack([columns[place] for place in order], -1)


@lru_cache(maxsize=32)
def alphabet_of(points: tuple[complex, ...]) -> Alphabet:
    values = np.array(points)
    tolerance = _SAME * abs(values).max()
    direction = values[abs(values).argmax()] / abs(values).max()
    bit_order = grid_order(points)
    if abs((values / direction).imag).max() < tolerance:
        levels, bit_order = (values / direction).real, None
    elif bit_order is not None:
        levels, direction = grid_levels(points, bit_order), 1
    else:
        levels, direction = values, 1
    distances = abs(levels[:, None] - levels)
    scale = distances[distances > 0].min() / 2
    return Alphabet(levels / scale, complex(direction * scale), bit_order)


def grid_order(points: Sequence[complex]) -> list[int] | None:
    """The order of the bits, if half choose the real part and half the imaginary one alike."""
    values = np.array(points)
    bits = bits_of(len(values))
    half = bits.shape[1] // 2
    in_halves = list(range(2 * half))
    in_turn = [k // 2 + half * (k % 2) for k in in_halves]
    for order in (in_halves, in_turn) if bits.shape[1] == 2 * half else ():
        levels = grid_levels(points, order)
        labels = bits[:, np.argsort(order)].reshape(-1, 2, half) @ 2 ** np.arange(half)[::-1]
        if abs(levels[labels] @ [1, 1j] - values).max() < _SAME * abs(values).max():
            return order
    return None


def grid_levels(points: Sequence[complex], order: Sequence[int]) -> np.ndarray:
    """The real parts of a grid's points, in the order of their labels."""
    half = len(order) // 2
    places = 2 ** (len(order) - 1 - np.argsort(order)[:half])
    return np.array(points)[bits_of(2**half) @ places].real


def real_channel(A: Matrix) -> Dense:
    """The matrix that takes the real and then the imaginary part of x to those of A x."""
    H = A.to_dense()
    rows = (torch.cat([H.real, -H.imag], -1), torch.cat([H.imag, H.real], -1))
    return Dense(torch.cat(rows, -2))
