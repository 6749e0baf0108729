"""Whether an image and its operator fit y, judged from products with A alone.

These checks follow any solver of images. contradictions.py has two that come before it.
"""

import math
from dataclasses import dataclass
from enum import IntFlag, auto

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import cached, energy, inner, power
from unfolded_vamp.imaging import fourier
from unfolded_vamp.imaging.finer_objects import is_of_finer_object
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.recovery.extension import FIRST_OWN_FLAG
from unfolded_vamp.recovery.solution import Flag, Solution

_SEAM = 5.0  # the squared jump across the border, over the squared steps beside it
_DARK_BORDER = 0.85  # of the full response to an even grey, below which A darkens the border
_SHIFTED = 10.0  # the power near the highest frequencies, over that near zero and halfway
_NEAR = 0.1  # cycles per pixel
_UNSEEN = 0.01  # of the mean gain of A
_GROSS = 0.01  # of the energy of y. ESPIRiT's maps leave a fifth of that beyond the noise
_CORRELATED = 0.5  # of neighbouring residuals. Noise has 0, and a regularised fit under 0.3
_CONCENTRATED = 0.3  # of the residual, in the hundredth of the rows where y is largest
_LEAST_SQUARES_STEPS = 6  # of conjugate gradients. So few are a regularisation of their own
_ROUNDING = 1e-6  # of the energy of y
_LARGE = 0.12  # of the variance of least squares. Sharpening adds a third of this
_SMOOTHER = 0.9  # of its total variation, which the removal of aliasing brings it below
_FLAT = 0.01  # of the grey level: steps between pixels that are too small to judge
_ROUGHER = 2.5  # times the total variation of least squares. Deblurring raises it by up to 2
_CHUNK_ENTRIES = 2**18


class ImageFlag(IntFlag):
    """What `ImageExtension.advice` explains."""

    BORDER = FIRST_OWN_FLAG
    SHIFTED = auto()
    NO_LEVEL = auto()
    ROUGH = auto()
    UNFOUNDED = auto()
    DIVERGED = auto()
    AXIS = auto()
    KERNEL = auto()


@dataclass
class Measured:
    """y (1, S, M) = A x + n for images of the shape (channels, rows, columns).

    Attributes:
        weights: of the rows, which are 0 where y was not observed.
        grid: the shape that y has as an image, if it has one.
    """

    A: Matrix
    y: Tensor
    weights: Tensor
    shape: tuple[int, ...]
    grid: tuple[int, ...] | None

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x.to(self.A.dtype)).to(self.y.dtype) * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint((y * self.weights).to(self.A.dtype)).to(self.y.dtype)

    def normal(self, x: Tensor) -> Tensor:
        """Unless the rows have weights, A may have a shorter way than its two products."""
        if not self._is_unweighted:
            return self.adjoint(self.forward(x))
        return self.A.normal(x.to(self.A.dtype)).to(x.dtype)

    def unit_normal(self, x: Tensor) -> Tensor:
        """Over `gain`, in the precision of x and among the images of its kind, real or complex."""
        scale = self.gain.rsqrt()
        product = scale * self.normal(scale * x.to(self.A.dtype))
        return (product if x.is_complex() else product.real).to(x.dtype)

    def is_of_finer_object(self, x: Tensor, sinogram: tuple[int, ...]) -> Tensor:
        """For each image of a CT scan: whether any of its channels is."""
        fitted = self.A.forward(x.reshape(1, len(x), -1).to(self.A.dtype)).to(self.y.dtype)
        size = power(fitted).mean(-1, keepdim=True).sqrt().clamp_min(torch.finfo(x.dtype).tiny)
        residual = (self.y - fitted) * self.weights / size
        left = residual - self.forward(_least_squares(residual, self, self.gain * x[0].numel()))
        views = (each.reshape(-1, *sinogram) for each in (fitted / size, left))
        return is_of_finer_object(*views).view(len(x), -1).any(1)

    @cached
    def gain(self) -> Tensor:
        """The mean eigenvalue of Aᴴ A."""
        return energy(self.of_tests[0, 0])[0] / self.A.shape[-1]

    @cached
    def _is_unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    @cached
    def of_tests(self) -> Tensor:
        """A times a random image, an even grey and a ramp."""
        rows, columns = (torch.linspace(0, 1, side).to(self.y.real) for side in self.shape[-2:])
        ramp = (rows[:, None] + columns).expand(self.shape).reshape(1, 1, -1)
        noise = gaussian(1, ramp.shape[-1], ramp.dtype, ramp.device)
        return self.forward(torch.cat([noise, torch.ones_like(ramp), ramp], 1))


def check_images(solution: Solution, x: Tensor, measured: Measured, is_trained: bool) -> None:
    """Flag what is wrong with the estimates x (S, N).

    Args:
        is_trained: whether they are a trained network's. That may sharpen where a basis cannot, and
            relies on a measured brightness.
    """
    of_noise, of_grey, of_ramp = measured.of_tests.unbind(1)
    # Both get unit size, so that products in single precision can take them.
    y = measured.y * measured.weights * (of_noise != 0)
    size = (energy(y) / energy(of_noise)).sqrt().clamp_min(torch.finfo(y.dtype).tiny)
    y, x = y / size, x[None] / size
    is_blank = ~y[0].any(-1)

    def flag(where: Tensor, flag: int) -> None:
        solution.flag(where.flatten() & ~is_blank, flag)

    residual = y - measured.forward(x)
    flag(_is_gross_and_no_noise(residual, y), Flag.LARGE_RESIDUAL)
    plain = _least_squares(y, measured, energy(of_noise)).view(-1, *measured.shape)
    flag(_is_far_rougher(x.reshape(plain.shape), plain), ImageFlag.ROUGH)
    if is_trained:
        flag(energy(of_grey) < _UNSEEN * energy(of_noise), ImageFlag.NO_LEVEL)
    else:
        plain_residual = energy(y - measured.forward(plain.view(x.shape)))
        fits_as_well = plain_residual <= energy(residual) + _ROUNDING * energy(y)
        flag(
            fits_as_well.flatten() & _adds_in_vain(x.reshape(plain.shape), plain),
            ImageFlag.UNFOUNDED,
        )
    if y.is_complex():
        flag(_is_shifted(plain), ImageFlag.SHIFTED)
    elif measured.grid is not None and measured.weights.all():
        images = [each.reshape(-1, *measured.grid) for each in (y, of_grey, of_ramp)]
        for axis in (-2, -1):
            lines, grey, ramp = (each.movedim(axis, 1).flatten(2) for each in images)
            flag(_has_seam(lines, ramp) | _has_bright_border(lines, grey), ImageFlag.BORDER)


def _is_gross_and_no_noise(residual: Tensor, y: Tensor) -> Tensor:
    """An estimated noise takes in any residual. But noise is white, and does not follow y."""
    left = energy(residual)
    is_smooth = inner(residual[..., 1:], residual[..., :-1]) > _CORRELATED * left
    count = int(y.count_nonzero(-1).max()) // 100
    strongest = power(residual).gather(-1, power(y).topk(count).indices).sum(-1, keepdim=True)
    return (left > _GROSS * energy(y)) & (is_smooth | (strongest > _CONCENTRATED * left))


def _least_squares(y: Tensor, measured: Measured, gain: Tensor) -> Tensor:
    """`gain` is the energy in y of a random image with unit power."""
    scale = measured.A.shape[-1] / gain
    return truncated(
        lambda x: scale * measured.normal(x),
        scale * measured.adjoint(y),
        _LEAST_SQUARES_STEPS,
    )


def _is_far_rougher(images: Tensor, plain: Tensor) -> Tensor:
    """A sound prior removes the artefacts of least squares, and sharpens a little."""
    nearly_flat = _FLAT * images.abs().sum((1, 2, 3))
    return variation(images) > _ROUGHER * variation(plain) + nearly_flat


def _adds_in_vain(images: Tensor, plain: Tensor) -> Tensor:
    """Whether the prior has added much where A is blind, and removed no artefacts by it.

    Under Cartesian lines, few wavelets alias onto each other, and EM may take that for the image.
    """
    added = power(images - plain).mean((1, 2, 3))
    is_large = added > _LARGE * plain.flatten(1).var(1)
    return is_large & (variation(images) > _SMOOTHER * variation(plain))


def variation(images: Tensor) -> Tensor:
    """The total variation of each image (S, channels, rows, columns)."""
    down, along = (images.diff(dim=axis).abs().sum((1, 2, 3)) for axis in (-2, -1))
    return down + along


def _is_shifted(images: Tensor) -> Tensor:
    """k-space with its origin in the wrong place gives an image under a checkerboard."""
    spectrum = power(torch.fft.fft2(images)).sum(1)
    down, along = (each.abs() for each in fourier.frequencies(spectrum))

    def around(row: float, column: float) -> Tensor:
        return (spectrum * ((down - row).hypot(along - column) <= _NEAR)).sum((1, 2))

    highest = torch.stack([around(0.5, 0.5), around(0.5, 0), around(0, 0.5)]).amax(0)
    return highest > _SHIFTED * around(0, 0).maximum(around(0.25, 0.25))


def _has_seam(lines: Tensor, ramp: Tensor) -> Tensor:
    """Whether y (S, lines, ·) jumps from its last line to its first, where A would blur a jump."""

    def seam(image: Tensor) -> Tensor:
        pairs = ((0, -1), (0, 1), (-1, -2))
        across, *beside = (energy(image[:, a] - image[:, b]) for a, b in pairs)
        return across / (torch.maximum(*beside) + 1e-9 * energy(image[:, 0]))

    if lines.shape[1] < 8:
        return lines.new_zeros(len(lines), 1, dtype=torch.bool)
    return seam(lines) > _SEAM * seam(ramp).clamp_min(1)


def _has_bright_border(lines: Tensor, grey: Tensor) -> Tensor:
    """Whether y stays bright up to both ends, where A blurs it with black."""
    response = grey[0].mean(-1)
    verdicts = []
    for profile, expected in (
        (lines.mean(-1), response),
        (lines.mean(-1).flip(1), response.flip(0)),
    ):
        inside = int((expected >= 0.97 * expected.max()).int().argmax())
        share = expected[0] / expected[inside]
        is_dimmed = (share < _DARK_BORDER) & (expected[: inside + 1].diff() > 0).all()
        is_bright = profile[:, 0] > (1 + share) / 2 * profile[:, inside]
        verdicts.append(is_dimmed & is_bright & (profile[:, inside] > 0.2 * profile.abs().amax(1)))
    return (verdicts[0] & verdicts[1])[:, None]


def grid_of(
    measured_shape: tuple[int, ...] | None, shape: tuple[int, ...], M: int
) -> tuple[int, ...] | None:
    """The shape of y as an image: the operator's word, or else that of x if the sizes agree."""
    grid = measured_shape or shape
    return grid if len(grid) > 1 and math.prod(grid) == M else None


def images_at_once(M: int, N: int) -> int:
    """A sparse A is read once for all images of a chunk. Many coils make a chunk smaller."""
    return max(1, _CHUNK_ENTRIES // max(M, N))
