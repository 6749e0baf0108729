"""Computed tomography with parallel beams."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.checks import check_choice, check_finite, check_number
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.imaging.operators.masks import check_plane
from unfolded_vamp.imaging.operators.rotation_axis import find_axis
from unfolded_vamp.operators.base import Operator, operand
from unfolded_vamp.operators.checked import Functions, Linear
from unfolded_vamp.operators.matrix import Matrix

# Pixels times angles. Up to this many, A is kept as a sparse matrix of at most 300 MB, which
# multiplies several times faster than the image can be rotated.
_MOST_STORED = 2**24
_FEW = 3  # angles, which may well lie close together
_BLOCK = 2**18  # samples that are worked on at once


class Radon(Operator):
    """A sinogram: `skimage.transform.radon(image, angles, circle=circle)`.

    y has the shape (detectors, angles). The detectors are a pixel apart. The image turns about its
    pixel (rows // 2, columns // 2).

    Args:
        shape: the image's (rows, columns).
        angles: of the projections, in degrees.
        center: the detector, counted from 0, onto which the axis of rotation falls. By default it
            is detectors // 2. `Radon.find_center` reads it off a sinogram.
        circle: whether there are as many detectors as the image is wide, as by default in
            scikit-image, for an object within that circle. Or else they span the diagonal.
    """

    image_shape: tuple[int, ...]
    measured_shape: tuple[int, ...]

    def __init__(
        self, shape: Sequence[int], angles: Any, center: float | None = None, circle: bool = False
    ) -> None:
        check_choice("circle", circle, (False, True))
        self.image_shape = check_plane(shape)
        self.angles = _checked_angles(angles)
        if len(self.angles) > _FEW and 0 < self.angles.abs().max() <= 2 * math.pi:
            warnings.warn(
                "All angles are below 6.3, so they are probably in radians: give them in degrees.",
                RecoveryWarning,
                stacklevel=2,
            )
        side = max(self.image_shape)
        self.detectors = side if circle else detectors_for(side)
        self.is_center_given = center is not None
        center = self.detectors // 2 if center is None else center
        self.center = check_number("center", center, at_least=0, at_most=self.detectors - 1)
        self.measured_shape = (self.detectors, len(self.angles))
        super().__init__((math.prod(self.measured_shape), math.prod(self.image_shape)))
        self._stored: dict[torch.dtype, Any] = {}

    @staticmethod
    def find_center(sinogram: Any, angles: Any) -> float:
        """The detector of the axis of rotation, for one sinogram (detectors, angles) or several.

        Raises:
            InputError: if they do not tell it, as where the object sticks out of the beam.
        """
        degrees = _checked_angles(angles)
        views = as_tensor("sinogram", sinogram).detach().cpu()
        check_finite("sinogram", views)
        if views.dim() < 2 or views.shape[-1] != len(degrees) or views.is_complex():
            raise InputError(
                f"The sinogram has the shape {tuple(views.shape)}: give real numbers, with a row "
                f"for each detector and a column for each of the {len(degrees)} angles."
            )
        axis = find_axis(views.reshape(-1, *views.shape[-2:]), degrees)
        if not axis.is_known:
            raise InputError(
                "The sinogram does not tell its axis of rotation: that needs an object within the "
                "beam, and views from all around it. Take center from the scanner's calibration."
            )
        return axis.center

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stored": {}}

    def forward(self, x: Tensor) -> Tensor:
        x = operand("x", x, self.shape[1], torch.float32)
        return Linear.apply(x, self._projected, self._smeared)

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], torch.float32)
        return Linear.apply(y, self._smeared, self._projected)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return Functions(self.shape, dtype, device, self._projected, self._smeared)

    def _projected(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._projected(x.real), self._projected(x.imag))
        if self._is_stored(x):
            return _multiplied(self._transposed(x.dtype).T, x)
        images = x.reshape(1, -1, *self.image_shape)
        views = [
            F.grid_sample(images.expand(len(rays), -1, -1, -1), rays, align_corners=True).sum(-2)
            for rays in self._rays(x)
        ]
        return torch.cat(views).permute(1, 2, 0).reshape(*x.shape[:-1], -1)

    def _smeared(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self._smeared(y.real), self._smeared(y.imag))
        if self._is_stored(y):
            return _multiplied(self._transposed(y.dtype), y)
        views = y.reshape(-1, *self.measured_shape).permute(2, 0, 1)
        images = y.new_zeros(views.shape[1], *self.image_shape)
        for rays in self._rays(y):
            part, views = views[: len(rays)], views[len(rays) :]
            smears = part[:, :, None].expand(-1, -1, rays.shape[1], -1).contiguous()
            like = images.expand(len(rays), -1, -1, -1)
            # The adjoint of `grid_sample`: bilinear, with zeros outside, and aligned corners.
            adjoint = torch.ops.aten.grid_sampler_2d_backward
            images += adjoint(smears, like, rays, 0, 0, True, [True, False])[0].sum(0)
        return images.view(*y.shape[:-1], -1)

    def _is_stored(self, values: Tensor) -> bool:
        return values.is_cpu and self.shape[1] * len(self.angles) <= _MOST_STORED

    def _rays(self, like: Tensor) -> Iterator[Tensor]:
        """For some angles at a time, the points along each beam, as `grid_sample` takes them."""
        across = torch.arange(self.detectors).to(like) - self.center
        along = (torch.arange(self.detectors) - self.detectors // 2).to(like)[:, None]
        rows, columns = self.image_shape
        for angles in self.angles.double().deg2rad().split(-(-_BLOCK // self.detectors**2)):
            cos, sin = (each.to(like)[:, None, None] for each in (angles.cos(), angles.sin()))
            column = (cos * across + columns // 2) + sin * along
            row = (rows // 2 - sin * across) + cos * along
            yield torch.stack([column * (2 / (columns - 1)) - 1, row * (2 / (rows - 1)) - 1], -1)

    def _transposed(self, dtype: torch.dtype) -> Any:
        """Aᵀ in compressed rows. Each row is a pixel's share in the beams that pass near it."""
        from scipy.sparse import vstack

        if dtype not in self._stored:
            blocks = torch.arange(self.shape[1], device="cpu").split(-(-_BLOCK // len(self.angles)))
            self._stored[dtype] = vstack([self._rows(each, dtype) for each in blocks], "csr")
        return self._stored[dtype]

    def _rows(self, pixels: Tensor, dtype: torch.dtype) -> Any:
        """Interpolation reaches √2 pixels, so three beams, and three points on each, can count."""
        from scipy.sparse import csr_array

        rows, columns = self.image_shape
        down = (pixels // columns - rows // 2).to(dtype)[:, None]
        right = (pixels % columns - columns // 2).to(dtype)[:, None]
        radians = self.angles.double().deg2rad()
        cos, sin = radians.cos().to(dtype), radians.sin().to(dtype)
        centre = self.detectors // 2
        across = cos * right - sin * down + (self.center - centre)
        along = sin * right + cos * down
        weights, places = [], []
        for beam in (across.round() + step for step in (-1, 0, 1)):
            weight = torch.zeros_like(beam)
            for point in (along.round() + step for step in (-1, 0, 1)):
                u, v = beam - across, point - along
                near = (1 - (cos * u + sin * v).abs()).relu() * (
                    1 - (cos * v - sin * u).abs()
                ).relu()
                weight += near * ((point >= -centre) & (point < self.detectors - centre))
            detector = (beam + centre).clamp(0, self.detectors - 1)
            weights.append(weight * (detector == beam + centre))
            places.append(detector.int() * len(radians) + torch.arange(len(radians)).int())
        entries, indices = (torch.stack(each, -1).flatten().numpy() for each in (weights, places))
        starts = np.arange(len(pixels) + 1, dtype=np.int32) * 3 * len(radians)
        block = csr_array((entries, indices, starts), shape=(len(pixels), self.shape[0]))
        block.eliminate_zeros()
        return block


def _checked_angles(values: Any) -> Tensor:
    angles = as_tensor("angles", values).detach().cpu()
    check_finite("angles", angles)
    if angles.dim() != 1 or not len(angles) or angles.is_complex():
        raise InputError(
            f"angles has the shape {tuple(angles.shape)}: give a list of degrees, one for each "
            "column of the sinogram."
        )
    return angles


def detectors_for(side: int) -> int:
    """As many as span the diagonal of a square with this side."""
    return math.ceil(math.sqrt(2) * side)


def _multiplied(matrix: Any, values: Tensor) -> Tensor:
    columns = values.reshape(-1, values.shape[-1]).T.contiguous().numpy(force=True)
    return torch.from_numpy(matrix @ columns).T.reshape(*values.shape[:-1], -1).contiguous()
