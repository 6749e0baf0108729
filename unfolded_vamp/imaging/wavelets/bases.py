"""Bases in which images and signals are sparse: x = basis @ coefficients."""

import difflib
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cached
from unfolded_vamp.imaging.extension import ImageExtension
from unfolded_vamp.imaging.operators.masks import check_sides
from unfolded_vamp.imaging.wavelets.mixture import WaveletMixture
from unfolded_vamp.imaging.wavelets.solvers import SOLVERS
from unfolded_vamp.operators.base import operand
from unfolded_vamp.recovery.extension import Basis
from unfolded_vamp.recovery.solvers.base import Solvers

Place = tuple[Any, ...]  # of a subband, in the image-shaped array of coefficients
_COARSEST = 8  # samples per side of the approximation that the default levels leave
# Rows and columns. They cover each parity, so that every level meets the image differently.
_SHIFTS = ((5, 3), (10, 13), (15, 6))
_SIBLING = 0.5  # the weights of the other orientations and of the parent in a context,
_PARENT = 0.15  # against a neighbour's 1. A parent is larger by nature


class _ImageBasis(ImageExtension, Basis):
    """A transform in NumPy, of signals in time or of images."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.sides = check_sides(shape)
        N = math.prod(self.sides)
        super().__init__((N, N))

    def resized(self, shape: Sequence[int]) -> Basis:
        return type(self)(shape)

    def solvers(self) -> Solvers:
        return SOLVERS

    def _in_numpy(self, transform: Callable[[np.ndarray], np.ndarray], values: Any) -> Tensor:
        values = operand("x", values, self.shape[1], torch.float32)
        images = values.numpy(force=True).reshape(-1, *self.sides)
        return torch.from_numpy(transform(images)).reshape(values.shape).to(values.device)


class Wavelet(_ImageBasis):
    """A periodic wavelet basis in one or two dimensions, for real or complex images.

    Where a level meets an odd side, the last sample goes on to the next level as it is. So any
    shape has exactly N coefficients, and an orthogonal wavelet gives an orthonormal basis.

    Args:
        shape: the image's (rows, columns), or a signal's length.
        name: of a discrete wavelet in PyWavelets, such as "haar", "db2", "sym4" or "bior4.4".
        levels: by default as many as leave about 8 samples per side.
    """

    def __init__(
        self, shape: int | Sequence[int], name: str = "db2", levels: int | None = None
    ) -> None:
        import pywt

        super().__init__(shape)
        known = pywt.wavelist(kind="discrete")
        if not isinstance(name, str) or name.lower() not in known:
            near = difflib.get_close_matches(str(name).lower(), known, 3) or ["db2", "sym4"]
            raise InputError(
                f"There is no discrete wavelet {name!r}: try {' or '.join(near)}. "
                "pywt.wavelist(kind='discrete') lists them all."
            )
        most = int(math.log2(min(self.sides)))
        if levels is None:
            levels = max(1, round(math.log2(min(self.sides) / _COARSEST)))
        if check_count("levels", levels) > most:
            raise InputError(
                f"Each level halves the sides, so the shape {self.sides} allows at most {most} "
                f"levels, not {levels}."
            )
        self.name = name.lower()
        self.levels = levels
        self.shifts = tuple(shift[: len(self.sides)] for shift in _SHIFTS)
        self._wavelet = pywt.Wavelet(self.name)
        self._transposed = pywt.Wavelet(filter_bank=self._wavelet.inverse_filter_bank)
        squares = np.square(self._wavelet.filter_bank)
        self._squared = pywt.Wavelet(filter_bank=squares)
        # The sides of the approximation before each level, and after the last.
        self._sizes = [[-(-side // 2**k) for side in self.sides] for k in range(levels + 1)]

    def resized(self, shape: Sequence[int]) -> Basis:
        return Wavelet(shape, self.name, self.levels)

    def mixture(self, mean_square: float, bands: Bands, joint: bool) -> WaveletMixture:
        return WaveletMixture(mean_square, self, bands, joint)

    def __repr__(self) -> str:
        return f"Wavelet({self.sides}, {self.name!r}, levels={self.levels})"

    def forward(self, x: Tensor) -> Tensor:
        return self._in_numpy(partial(self._synthesis, self._wavelet), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._in_numpy(partial(self._analysis, self._transposed), y)

    def column_norms(self) -> Tensor:
        if self._wavelet.orthogonal and self.name != "dmey":  # which is so only roughly
            return torch.ones(self.shape[1], dtype=torch.float64)
        return super().column_norms()

    def analyse(self, x: Tensor) -> Tensor:
        return self._in_numpy(partial(self._analysis, self._wavelet), x)

    def variance(self, variance: Tensor) -> Tensor:
        """Squared filters miss what the levels share, unless the wavelet is orthogonal."""
        spread = partial(self._in_numpy, partial(self._synthesis, self._squared))
        bands = self.bands
        units = torch.zeros(int(bands.max()) + 1, len(bands), dtype=torch.float64)
        units.scatter_(1, (bands == torch.arange(len(units))[:, None]).byte().argmax(1, True), 1)
        factors = self.forward(units).square().sum(1) / spread(units).sum(1)
        return spread(variance * factors[bands].to(variance))

    def dual(self, coefficients: Tensor) -> Tensor:
        return self._in_numpy(partial(self._synthesis, self._transposed), coefficients)

    @property
    def bands(self) -> Tensor:
        labels = torch.zeros(self.sides, dtype=torch.int64)
        for number, place in enumerate((each for level in self._details for each in level), 1):
            labels[place] = number
        return labels.flatten()

    def context(self, squares: Tensor) -> Tensor:
        """Edges persist: to the neighbours, across the orientations, and from the coarser level."""
        return self._in_numpy(self._context, squares)

    @cached
    def _details(self) -> list[list[Place]]:
        """For each level from the coarsest, the places of its orientations."""
        levels = []
        for whole, low in zip(self._sizes[-2::-1], self._sizes[:0:-1], strict=True):
            halves = [(slice(a), slice(a, b)) for a, b in zip(low, whole, strict=True)]
            levels.append([(..., *place) for place in product(*halves)][1:])
        return levels

    def _analysis(self, wavelet: Any, images: np.ndarray) -> np.ndarray:
        import pywt

        result = images.copy()
        for sizes in self._sizes[:-1]:
            for axis, n in enumerate(sizes, 1):
                block = _corner(result, sizes).swapaxes(axis, -1)
                half = n // 2
                low, high = pywt.dwt(block[..., : 2 * half], wavelet, "periodization")
                block[..., half : n - half] = block[..., 2 * half :]
                block[..., :half] = low
                block[..., n - half :] = high
        return result

    def _synthesis(self, wavelet: Any, coefficients: np.ndarray) -> np.ndarray:
        import pywt

        result = coefficients.copy()
        for sizes in self._sizes[-2::-1]:
            for axis, n in reversed(list(enumerate(sizes, 1))):
                block = _corner(result, sizes).swapaxes(axis, -1)
                half = n // 2
                low = block[..., :half]
                even = pywt.idwt(low, block[..., n - half :], wavelet, "periodization")
                block[..., 2 * half :] = block[..., half : n - half]
                block[..., : 2 * half] = even
        return result

    def _context(self, squares: np.ndarray) -> np.ndarray:
        result = np.zeros_like(squares)
        for k, level in enumerate(self._details):
            for orientation, place in enumerate(level):
                own = squares[place]
                total = _with_neighbours(own) - own
                for other in (each for each in level if each is not place):
                    total += _SIBLING * _stretched(squares[other], own.shape)
                if k > 0:
                    parents = squares[self._details[k - 1][orientation]]
                    total += _PARENT * _stretched(parents, own.shape)
                result[place] = total / (3 ** len(self.sides) - 1 + _SIBLING * (len(level) - 1))
        return result


class DCT(_ImageBasis):
    """The orthonormal DCT-II basis in one or two dimensions. A subband is half an octave.

    Args:
        shape: the image's (rows, columns), or a signal's length.
    """

    def __repr__(self) -> str:
        return f"DCT({self.sides})"

    def forward(self, x: Tensor) -> Tensor:
        from scipy.fft import idctn

        return self._in_numpy(partial(idctn, s=self.sides, norm="ortho"), x)

    def adjoint(self, y: Tensor) -> Tensor:
        from scipy.fft import dctn

        return self._in_numpy(partial(dctn, s=self.sides, norm="ortho"), y)

    def column_norms(self) -> Tensor:
        return torch.ones(self.shape[1], dtype=torch.float64)

    def variance(self, variance: Tensor) -> Tensor:
        """Each cosine covers the whole image, so all pixels get the mean."""
        return variance.mean(-1, keepdim=True).expand(variance.shape).clone()

    @property
    def bands(self) -> Tensor:
        axes = [torch.arange(side) / side for side in self.sides]
        radius = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0).flatten()
        lowest = (32 / len(radius)) ** (1 / len(self.sides))  # a subband needs some 30 coefficients
        return (2 * (radius / lowest).log2() + 1).clamp_min(0).long().unique(return_inverse=True)[1]


def _corner(images: np.ndarray, sizes: list[int]) -> np.ndarray:
    return images[(slice(None), *map(slice, sizes))]


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    """Sums over 3 or 3 x 3 entries, around the edges as the basis goes."""
    for axis in range(1, values.ndim):
        values = values + np.roll(values, 1, axis) + np.roll(values, -1, axis)
    return values


def _stretched(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        if old != new:
            values = values.take(np.arange(new) * old // new, axis)
    return values
