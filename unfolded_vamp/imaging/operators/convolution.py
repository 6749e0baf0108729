"""Blurs, and blurs with fewer pixels after them. Each acts on the flattened image."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_choice, check_count, check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cropped, hosted, power, root, widened
from unfolded_vamp.imaging.operators.masks import check_plane, check_sides
from unfolded_vamp.operators.base import Operator, operand
from unfolded_vamp.operators.checked import Functions
from unfolded_vamp.operators.matrix import Matrix, Scene

MODES = ("wrap", "constant", "open")
_SMALL_PRIMES = (2, 3, 5, 7)  # whose products are the lengths that a Fourier transform is fast at


class Convolution(Operator):
    """A blurred image of the same shape: `scipy.ndimage.convolve(image, kernel, mode=mode)`.

    Args:
        shape: the image's (rows, columns), or a signal's length.
        kernel: with as many axes as the image. Its centre is at the index side // 2. On an even
            side, that is one pixel later than with `mode="same"` in `scipy.signal`. For that
            convention, put a zero before the kernel on each such axis.
        mode: "wrap" for a periodic image, or "constant" for zeros outside of it. With "open" the
            scene goes on past the frame, as in any photograph. What lies outside is then estimated
            along with x. `A @ x` cannot know it, and mirrors the image there, as SciPy's "reflect".
    """

    image_shape: tuple[int, ...]
    _kept: tuple[slice, ...] | None = None  # the pixels of the blurred image that y has, if not all

    def __init__(self, shape: int | Sequence[int], kernel: Any, mode: str = "wrap") -> None:
        check_choice("mode", mode, MODES)
        self.mode = mode
        self.sides = self.image_shape = self.measured_shape = check_sides(shape)
        self.kernel = as_tensor("kernel", kernel)
        check_finite("kernel", self.kernel)
        pairs = list(zip(self.kernel.shape, self.sides, strict=False))
        if self.kernel.dim() != len(self.sides) or not all(0 < a <= b for a, b in pairs):
            raise InputError(
                f"The kernel has the shape {tuple(self.kernel.shape)}: it needs as many axes as "
                f"the image of the shape {self.sides}, and must be no larger."
            )
        N = math.prod(self.sides)
        super().__init__((N, N))
        self._axes = tuple(range(-len(self.sides), 0))
        self._padded = [side if mode == "wrap" else _fast(side + width) for width, side in pairs]

    def forward(self, x: Tensor) -> Tensor:
        x = operand("x", x, self.shape[1], self.kernel.dtype)
        return self._forward(x, self._transfer(self.kernel))

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], self.kernel.dtype)
        return self._adjoint(y, self._transfer(self.kernel))

    def column_norms(self) -> Tensor:
        """The part of the kernel's energy that falls on y. A mirrored pixel counts apart."""
        squares = power(widened(hosted(self.kernel)))
        ones = squares.new_ones(self.shape[0])
        return root(self._adjoint(ones, self._transfer(squares)).clamp_min(0))

    def scene(self) -> "tuple[Convolution, tuple[slice, ...]] | None":
        if self.mode != "open":
            return None
        wider = copy.copy(self)
        wider.mode = "wrap"  # no pixel that is kept reaches around the wider image
        widths = self.kernel.shape
        starts = [(width - 1) // 2 for width in widths]
        sides = zip(self.sides, widths, strict=True)
        wider.sides = wider.image_shape = tuple(side + width - 1 for side, width in sides)
        wider.shape = (self.shape[0], math.prod(wider.sides))
        places = list(zip(starts, self.sides, self._kept_pixels(), strict=True))
        wider._kept = tuple(slice(at + own.start, at + side, own.step) for at, side, own in places)
        return wider, tuple(slice(at, at + side) for at, side, _ in places)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        """One transform of the kernel serves a whole call, and no more: it may be in training."""
        kind = dtype.to_complex() if self.kernel.is_complex() else dtype.to_real()
        kernel = self.kernel.to(device, kind)
        response = self._transfer(kernel)
        A = Functions(
            self.shape,
            dtype.to_complex() if kernel.is_complex() else dtype,
            device,
            partial(self._forward, response=response),
            partial(self._adjoint, response=response),
            norms=self.column_norms,
            trainable=kernel.requires_grad,
        )
        if (scene := self.scene()) is not None:
            wider, frame = scene
            A.wider_scene = Scene(wider.checked(dtype, device), wider.sides, frame)
        return A

    def _kept_pixels(self) -> tuple[slice, ...]:
        return self._kept or tuple(slice(0, side, 1) for side in self.sides)

    def _transfer(self, kernel: Tensor) -> Tensor:
        """The frequency response."""
        padded = kernel.new_zeros(self._padded)
        padded[tuple(map(slice, kernel.shape))] = kernel
        return torch.fft.fftn(padded.roll([-(width // 2) for width in kernel.shape], self._axes))

    def _forward(self, x: Tensor, response: Tensor) -> Tensor:
        image = x.unflatten(-1, self.sides)
        for axis, sources in self._mirrors():
            image = image.index_select(axis, sources.to(x.device))
        return cropped(self._filtered(image, response), self._kept_pixels()).flatten(self._axes[0])

    def _adjoint(self, y: Tensor, response: Tensor) -> Tensor:
        whole = y.new_zeros(*y.shape[:-1], *self._padded)
        kept = cropped(whole, self._kept_pixels())
        kept.copy_(y.reshape(kept.shape))
        image = self._filtered(whole, response.conj())
        for axis, sources in self._mirrors():
            image = torch.zeros_like(image).index_add(axis, sources.to(y.device), image)
        return cropped(image, map(slice, self.sides)).flatten(self._axes[0])

    def _mirrors(self) -> list[tuple[int, Tensor]]:
        """For each axis of an open image, the pixel that stands at each place of the padded one."""
        if self.mode != "open":
            return []
        mirrors = []
        for axis in self._axes:
            side, length = self.sides[axis], self._padded[axis]
            places = torch.arange(length)
            is_before = places >= side + self.kernel.shape[axis] // 2
            places = torch.where(is_before, places - length, places) % (2 * side)
            mirrors.append((axis, places.minimum(2 * side - 1 - places)))
        return mirrors

    def _filtered(self, image: Tensor, response: Tensor) -> Tensor:
        if image.is_complex():
            spectrum = torch.fft.fftn(image, self._padded, self._axes)
            return torch.fft.ifftn(spectrum * response.to(spectrum), dim=self._axes)
        spectrum = torch.fft.rfftn(image, self._padded, self._axes)
        half = response[..., : spectrum.shape[-1]].to(spectrum)
        return torch.fft.irfftn(spectrum * half, self._padded, self._axes)


class Downsampling(Convolution):
    """An image with fewer pixels: `convolve(image, kernel, mode=mode)[::factor, ::factor]`.

    Args:
        shape: the (rows, columns) of the sharp image, both multiples of the factor.
        factor: by which each side shrinks.
        kernel: the blur, as for `Convolution`. By default, each pixel of y is the mean of its
            factor x factor pixels of x, as on a camera's sensor.
        mode: what lies past the border, as for `Convolution`.
    """

    def __init__(
        self, shape: Sequence[int], factor: int, kernel: Any = None, mode: str = "wrap"
    ) -> None:
        sides = check_plane(shape)
        self.factor = factor = check_count("factor", factor)
        if any(side % factor for side in sides):
            raise InputError(
                f"The factor {factor} does not divide the shape {sides}: give the shape of y times "
                "the factor."
            )
        first = 0
        if kernel is None:  # it reaches past no border
            kernel, first, mode = (
                torch.ones(factor, factor).double() / factor**2,
                (factor - 1) // 2,
                "wrap",
            )
        super().__init__(sides, kernel, mode)
        self._kept = tuple(slice(first, side, factor) for side in sides)
        self.measured_shape = tuple(side // factor for side in sides)
        self.shape = (math.prod(self.measured_shape), self.shape[1])


def _fast(length: int) -> int:
    """The first length from this one on that has only small prime factors."""
    rest = length
    for prime in _SMALL_PRIMES:
        while rest % prime == 0:
            rest //= prime
    return length if rest == 1 else _fast(length + 1)
