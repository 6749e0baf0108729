"""Operators of imaging. Each acts on the flattened image."""

import warnings
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_choice, check_count
from unfolded_vamp.core.conversion import as_mask
from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import scattered
from unfolded_vamp.operators.base import Operator, operand
from unfolded_vamp.operators.orthonormal import OrthonormalOperator

_MOSTLY = 0.75  # of the places of a mask. If y is zero at more than the rest, it had another mask


class MaskedFourier(OrthonormalOperator):
    """Samples of the unitary Fourier transform, as in MRI: `fft2(image, norm="ortho")[mask]`.

    y may also be k-space on its grid, with zeros where nothing was measured.

    Args:
        mask: True where a frequency is measured, in the shape of the image.
        centered: whether the origin of k-space and of the image is in the middle, as scanners
            store them: `fftshift(fft2(ifftshift(image), norm="ortho"))[mask]`.
    """

    def __init__(self, mask: Any, centered: bool = False) -> None:
        check_choice("centered", centered, (False, True))
        self.mask = _image_mask(mask)
        self.image_shape = self.measured_shape = tuple(self.mask.shape)
        self.centered = centered
        self._axes = tuple(range(-self.mask.dim(), 0))
        places = torch.arange(self.mask.numel(), device="cpu").view(self.mask.shape)
        self._places = (torch.fft.fftshift(places) if centered else places)[self.mask]
        super().__init__(self._sample, self._fill, (len(self._places), self.mask.numel()))

    def column_norms(self) -> Tensor:
        M, N = self.shape
        return torch.full((N,), (M / N) ** 0.5, dtype=torch.float64)

    def _flattened(self, y: Tensor) -> Tensor:
        warn_of_other_mask(y, self.mask)
        return y[..., self.mask]

    def _sample(self, x: Tensor) -> Tensor:
        image = operand("x", x, self.shape[1], torch.float32).unflatten(-1, self.mask.shape)
        if self.centered:
            image = torch.fft.ifftshift(image, self._axes)
        spectrum = torch.fft.fftn(image, dim=self._axes, norm="ortho")
        return spectrum.flatten(self._axes[0])[..., self._places]

    def _fill(self, y: Tensor) -> Tensor:
        spectrum = _scattered(y, self._places, self.shape[1]).unflatten(-1, self.mask.shape)
        image = torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho")
        if self.centered:
            image = torch.fft.fftshift(image, self._axes)
        return image.flatten(self._axes[0])


class MaskedPixels(Operator):
    """An image with pixels missing: `image[mask]`. y may also be the image with its holes.

    Args:
        mask: True where a pixel is measured, in the shape of the image. One of the shape
            (3, rows, columns) has a mask for each colour, as a camera's mosaic does.
    """

    def __init__(self, mask: Any) -> None:
        self.mask = _image_mask(mask, colours=True)
        self.image_shape = self.measured_shape = tuple(self.mask.shape)
        self._places = self.mask.flatten().nonzero()[:, 0]
        super().__init__((len(self._places), self.mask.numel()))

    def forward(self, x: Tensor) -> Tensor:
        return operand("x", x, self.shape[1], torch.float32)[..., self._places]

    def adjoint(self, y: Tensor) -> Tensor:
        return _scattered(y, self._places, self.shape[1])

    def column_norms(self) -> Tensor:
        return self.mask.flatten().double()

    def _flattened(self, y: Tensor) -> Tensor:
        return y[..., self.mask]


def check_sides(shape: Any) -> tuple[int, ...]:
    """Return `shape` as a tuple of one or two sides."""
    sides = (shape,) if isinstance(shape, Integral) else shape
    if not hasattr(sides, "__len__") or len(sides) not in (1, 2):
        raise InputError(
            f"The shape must be (rows, columns) or a length, not {shape!r}. Pass the channels of a "
            "colour image as a batch of signals."
        )
    sides = tuple(check_count("Each side of the shape", side, at_least=2) for side in sides)
    check_entries("The image", sides, "Cut it into tiles")
    return sides


def check_plane(shape: Any) -> tuple[int, ...]:
    """Return `shape` as (rows, columns)."""
    sides = check_sides(shape)
    if len(sides) != 2:
        raise InputError(f"The shape must be (rows, columns), not {shape!r}.")
    return sides


def warn_of_other_mask(kspace: Tensor, mask: Tensor) -> None:
    """Say so if k-space on its grid is empty within the mask, and not empty outside of it."""
    filled = (kspace != 0).reshape(-1, *mask.shape).any(0).cpu()
    if filled[~mask].any() and filled[mask].double().mean() < _MOSTLY:
        warnings.warn(
            "k-space is zero at many places of the mask, and has samples outside of it. One of "
            "the two is probably shifted or transposed: both must have their origin in the middle "
            "with centered=True, and in the corner without it.",
            RecoveryWarning,
            stacklevel=2,
        )


def _image_mask(values: Any, colours: bool = False) -> Tensor:
    mask = as_mask("mask", values)
    if colours and mask.dim() == 3 and len(mask) != 3:
        raise InputError(
            f"The mask has the shape {tuple(mask.shape)}: give (rows, columns), or (3, rows, "
            "columns) with the colours first, as np.moveaxis(mask, -1, 0) has them."
        )
    check_sides(mask.shape[1:] if colours and mask.dim() == 3 else mask.shape)
    if not mask.any():
        raise InputError("The mask is False everywhere: set it to True where you measured.")
    return mask


def _scattered(y: Any, places: Tensor, N: int) -> Tensor:
    return scattered(operand("y", y, len(places), torch.float32), places, N)
