"""MRI with several receiver coils, in the model of SENSE (Pruessmann et al., 1999)."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, fftn, fftshift, ifft2, ifftn, ifftshift

from unfolded_vamp.core.checks import check_choice, check_finite
from unfolded_vamp.core.conversion import as_mask, as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power, root, scattered
from unfolded_vamp.imaging.operators.masks import check_sides, warn_of_other_mask
from unfolded_vamp.operators.base import Operator, operand
from unfolded_vamp.operators.checked import Functions
from unfolded_vamp.operators.matrix import Matrix

_PLANE = (-2, -1)
_WIDEST = 24  # samples of the calibration region, as in BART and SigPy. Coil maps are smooth
_KERNEL = 6  # samples, as there too
_NARROWEST = 8  # below it, there are too few patches to tell the coils' subspace from noise
_ITERATIONS = 30  # of the power method, as in Uecker et al. SigPy's 100 take three times as long


class MultiCoil(Operator):
    """The k-space of each coil: `mask * fft2(maps * image, norm="ortho")`.

    y has the shape (coils, rows, columns), with zeros where nothing was measured.

    Args:
        maps: each coil's complex sensitivity, in the shape (coils, rows, columns).
        mask: True where k-space is measured. It broadcasts against (rows, columns), so a vector
            marks whole columns.
        centered: whether the origin of k-space and of the image is in the middle, as scanners
            store them: `fftshift(fft2(ifftshift(maps * image), norm="ortho"))`.
    """

    dtype = torch.complex128
    image_shape: tuple[int, ...]
    measured_shape: tuple[int, ...]

    def __init__(self, maps: Any, mask: Any, centered: bool = False) -> None:
        check_choice("centered", centered, (False, True))
        self.maps = as_tensor("maps", maps)
        check_finite("maps", self.maps)
        if self.maps.dim() != 3 or not self.maps.any():
            raise InputError(
                f"The coil maps have the shape {tuple(self.maps.shape)}: they must be (coils, "
                "rows, columns), and not zero everywhere."
            )
        self.measured_shape = tuple(self.maps.shape)
        self.image_shape = check_sides(self.maps.shape[1:])
        self.mask = _grid_mask(mask, self.measured_shape)
        self.centered = centered
        self.device = self.maps.device
        super().__init__((self.maps.numel(), math.prod(self.image_shape)))

    @classmethod
    def calibrated(cls, kspace: Any, centered: bool = True) -> Self:
        """The operator that measured `kspace`, of the shape (coils, rows, columns).

        The mask is where it is not zero. The coil maps come from its fully sampled centre, by
        SigPy's ESPIRiT, which needs the extra `mri`.
        """
        check_choice("centered", centered, (False, True))
        values = as_tensor("kspace", kspace).detach()
        check_finite("kspace", values)
        if values.dim() != 3 or not values.any():
            raise InputError(
                f"kspace has the shape {tuple(values.shape)}: it must be (coils, rows, columns), "
                "and not zero everywhere."
            )
        # Without `centered`, the image's origin is in the corner too. SigPy has it in the middle.
        middle = values if centered else fftshift(values, _PLANE)
        maps = torch.from_numpy(espirit_maps(middle.numpy(force=True).astype(np.complex128)))
        maps = maps if centered else ifftshift(maps, _PLANE)
        return cls(maps.to(values.device), values.any(0), centered)

    def forward(self, x: Tensor) -> Tensor:
        return self._kspace(operand("x", x, self.shape[1], torch.complex64), {})

    def adjoint(self, y: Tensor) -> Tensor:
        return self._combined(operand("y", y, self.shape[0], torch.complex64), {})

    def column_norms(self) -> Tensor:
        return root(power(self.maps).sum(0).flatten() * self.mask.double().mean().item())

    def gathered(self, y: Any) -> Any:
        """It also takes the measured samples alone, as `kspace[:, mask].ravel()`."""
        places = self.mask.expand(self.measured_shape).flatten().nonzero()[:, 0]
        shape = tuple(getattr(y, "shape", ()))
        if shape[-1:] == (len(places),) and shape[-3:] != self.measured_shape:
            return scattered(as_tensor("y", y, gaps=True), places, self.shape[0])
        if shape[-3:] == self.measured_shape:
            warn_of_other_mask(as_tensor("y", y, gaps=True), self.mask)
        return super().gathered(y)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        cache: dict[Any, Any] = {}  # for one call, and no more: the maps may be in training
        functions = (self._kspace, self._combined, self._normal)
        forward, adjoint, normal = (partial(each, cache=cache) for each in functions)
        return Functions(
            self.shape,
            dtype.to_complex(),
            device,
            forward,
            adjoint,
            normal,
            self.column_norms,
            self.maps.requires_grad,
        )

    def _kspace(self, x: Tensor, cache: dict[Any, Any]) -> Tensor:
        maps, _, mask = self._factors(x, cache)
        kspace = fft2(maps * self._image(x), norm="ortho") * mask
        return (fftshift(kspace, _PLANE) if self.centered else kspace).flatten(-3)

    def _combined(self, y: Tensor, cache: dict[Any, Any]) -> Tensor:
        _, conjugates, mask = self._factors(y, cache)
        kspace = y.unflatten(-1, self.measured_shape)
        kspace = ifftshift(kspace, _PLANE) if self.centered else kspace
        return self._flat((ifft2(kspace * mask, norm="ortho") * conjugates).sum(-3))

    def _normal(self, x: Tensor, cache: dict[Any, Any]) -> Tensor:
        """If whole columns are measured, the two transforms along them cancel."""
        maps, conjugates, mask = self._factors(x, cache)
        axes = (-1,) if len(mask) == 1 else _PLANE
        aliased = ifftn(fftn(maps * self._image(x), dim=axes) * mask, dim=axes)
        return self._flat((aliased * conjugates).sum(-3))

    def _image(self, x: Tensor) -> Tensor:
        image = x.unflatten(-1, (1, *self.image_shape))
        return ifftshift(image, _PLANE) if self.centered else image

    def _flat(self, image: Tensor) -> Tensor:
        return (fftshift(image, _PLANE) if self.centered else image).flatten(-2)

    def _factors(self, like: Tensor, cache: dict[Any, Any]) -> tuple[Tensor, Tensor, Tensor]:
        """The maps, their conjugates and the mask, with the origin in the corner."""
        key = (like.dtype, like.device, torch.is_grad_enabled())
        if key not in cache:
            maps, mask = self.maps.to(like), self.mask
            if self.centered:
                maps, mask = ifftshift(maps, _PLANE), ifftshift(mask)
            mask = mask[:1] if (mask == mask[:1]).all() else mask
            cache[key] = (maps, maps.conj().resolve_conj(), mask.to(like))
        return cache[key]


def _grid_mask(values: Any, shape: tuple[int, ...]) -> Tensor:
    mask = as_mask("mask", values)
    try:
        mask = mask.expand(1, *shape[1:])[0].contiguous()
    except RuntimeError:
        raise InputError(
            f"The mask has the shape {tuple(mask.shape)}, and the coil maps {shape}: give a mask "
            f"of the shape {shape[1:]}, and maps with the coils first."
        ) from None
    if not mask.any():
        raise InputError("The mask is False everywhere: set it to True where you measured.")
    return mask


def espirit_maps(kspace: np.ndarray) -> np.ndarray:
    """By ESPIRiT (Uecker et al., 2014), from centred k-space (coils, rows, columns) with zeros."""
    if len(kspace) == 1:
        return np.ones_like(kspace)
    width = calibration_width(np.asarray(kspace.any(0)))
    _check_centre(kspace, width)
    try:
        from sigpy.mri.app import EspiritCalib
    except ImportError:
        raise InputError(
            'Coil maps by ESPIRiT need SigPy: run pip install ".[mri]" in the clone, or give '
            "maps of your own."
        ) from None
    calibration = EspiritCalib(
        (kspace / abs(kspace).max()).astype(np.complex64),
        calib_width=width,
        kernel_width=min(_KERNEL, width // 2),
        max_iter=_ITERATIONS,
        show_pbar=False,
    )
    maps = np.nan_to_num(calibration.run())
    if not maps.any():
        raise InputError(
            f"ESPIRiT finds no coil maps in the central {width} x {width} samples: check that the "
            "coils are the first axis of k-space, or give maps of your own."
        )
    return np.ascontiguousarray(maps)


def calibration_width(mask: np.ndarray) -> int:
    """The side of the largest square around the centre that is fully sampled, up to _WIDEST."""
    for width in range(min(_WIDEST, *mask.shape), 0, -1):
        if mask[_middle(mask.shape, width)].all():
            return width
    return 0


def _middle(sides: tuple[int, ...], width: int) -> tuple[slice, ...]:
    starts = (side // 2 - width // 2 for side in sides)
    return tuple(slice(start, start + width) for start in starts)


def _check_centre(kspace: np.ndarray, width: int) -> None:
    energies = (abs(kspace) ** 2).sum(0)
    middle = _middle(energies.shape, min(_NARROWEST, *energies.shape))
    if np.fft.fftshift(energies)[middle].sum() > energies[middle].sum():
        raise InputError(
            "k-space has its energy in the other place than `centered` says, so it is shifted: "
            "pass centered=True if its origin is in the middle, and False if it is in the corner."
        )
    if width < _NARROWEST:
        raise InputError(
            f"Only the central {width} x {width} samples of k-space are all measured, and ESPIRiT "
            f"needs {_NARROWEST} x {_NARROWEST}: give coil maps of your own."
        )
