"""What all solvers of images add to `recover`: before the solver, and after it."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_vamp.core.errors import RecoveryWarning
from unfolded_vamp.imaging.checks import ImageFlag, Measured, check_images, grid_of, images_at_once
from unfolded_vamp.imaging.contradictions import with_found_axis, with_smaller_kernel
from unfolded_vamp.imaging.finer_objects import without_overshoot
from unfolded_vamp.imaging.operators.convolution import Convolution
from unfolded_vamp.imaging.operators.radon import Radon
from unfolded_vamp.imaging.unmeasured import probed_variance
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.listed import EachChannel
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.recovery.extension import Extension, Result
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.solution import Flag, Solution

_CHECK_A = (
    "A may not be what measured y. Check the border of a blur, whether k-space is shifted against "
    "`centered`, the coil maps, the angles, and any noise_var that you gave."
)


class ImageExtension(Extension):
    """What all priors and bases of images add to `recover`."""

    advice: ClassVar[Mapping[int, tuple[str, str]]] = {
        ImageFlag.AXIS: (
            "The sinogram turns about another axis of rotation than A. Unless you gave a center, "
            "the image is for the sinogram's own.",
            "Give Radon center=Radon.find_center(sinogram, angles), or leave out --center.",
        ),
        ImageFlag.KERNEL: (
            "y is sharper than this kernel leaves any scene, so the kernel is probably too wide. "
            "The image is for a smaller one of its shape.",
            "Measure the kernel again, in the pixels of y.",
        ),
        ImageFlag.BORDER: (
            "y has another border than A gives an image, so the estimate rings from there.",
            'If the scene goes on past the frame, use mode="open", or --border open.',
        ),
        ImageFlag.SHIFTED: (
            "The image is under a checkerboard, so k-space is probably shifted.",
            "Pass centered=True if its origin is in the middle, and False if in the corner.",
        ),
        ImageFlag.NO_LEVEL: (
            "A does not measure the brightness of the image.",
            "Measure the centre of k-space, or check whether the mask is shifted.",
        ),
        ImageFlag.ROUGH: (
            "The image is far rougher than a regularised least-squares solution.",
            _CHECK_A,
        ),
        ImageFlag.UNFOUNDED: (
            "The prior has added much to the least-squares solution without removing its "
            "artefacts, so that solution, or the back-projection, may be the better one.",
            'Try model=load_pretrained("images"), or spread the measurements more evenly.',
        ),
        ImageFlag.DIVERGED: (
            "The model's layers ran away from y: the image or A is unlike its training.",
            "Check the shape, or use basis=Wavelet(shape) in place of the model.",
        ),
        Flag.LARGE_RESIDUAL: ("They leave more of y unexplained than the noise can.", _CHECK_A),
    }

    def fitting_operator(
        self, A: Operator, y: Tensor, measured: MeasurementModel
    ) -> tuple[Operator, int]:
        one = _of_one_channel(A)
        has_gaps = measured.weights is not None and not measured.weights.all()
        is_usable = y.shape[-1:] == A.shape[-2:-1] and y.numel() and not y.is_complex()
        if not is_usable or has_gaps or measured.likelihood is not None:
            return A, 0
        other: Operator | None = None
        flag = ImageFlag.AXIS if isinstance(one, Radon) else ImageFlag.KERNEL
        if isinstance(one, Radon):
            other = with_found_axis(one, y.cpu().reshape(-1, *one.measured_shape))
        elif type(one) is Convolution and len(one.sides) == 2:
            _warn_of_even_kernel(one)
            other = with_smaller_kernel(one, y.cpu().reshape(-1, *one.sides))
        if other is None:
            return A, 0
        return EachChannel(other, A.image_shape) if isinstance(A, EachChannel) else other, flag

    def measurement_model(
        self, A: Matrix, y: Tensor, measured: MeasurementModel
    ) -> MeasurementModel:
        """Scanners store zeros where nothing was measured. Those say nothing of the noise."""
        if len(A.shape) == 3:
            return measured
        is_used = A.forward(gaussian(1, A.shape[-1], A.dtype, A.device)) != 0
        if is_used.all():
            return measured
        return replace(measured, weights=measured.row_weights(y) * is_used)

    @torch.inference_mode()
    def check_result(self, solution: Solution, result: Result) -> None:
        """Flag each image that does not fit y, or whose operator does not."""
        for place, measured in _chunks(solution, result):
            chunk = solution[place]
            check_images(chunk, result.x[place], measured, result.is_trained)
            solution.flags[place] = chunk.flags

    def refined(
        self, solution: Solution, result: Result, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Without what the grid adds in CT, and with the variance of what A leaves unmeasured."""
        means, variance = result.x.clone(), variance.clone()
        scanner = _of_one_channel(result.operator)
        for place, measured in _chunks(solution, result):
            x = result.x[place].view(-1, *measured.shape)
            if isinstance(scanner, Radon):
                is_finer = measured.is_of_finer_object(x, scanner.measured_shape)
                means[place[is_finer]] = without_overshoot(x[is_finer]).flatten(1)
            if result.is_trained:  # a network has rehearsed instead
                continue
            x = x.real if x.is_complex() and not x.imag.any() else x
            ridge = solution.noise_var[place] / measured.gain
            own = variance[place].view(x.shape)
            variance[place] = probed_variance(x, own, measured.unit_normal, ridge).flatten(1)
        return means, variance


def _warn_of_even_kernel(A: Convolution) -> None:
    """No y tells a shift of the image. A kernel of the image's size has only one convention."""
    if any(
        width % 2 == 0 and width < side for width, side in zip(A.kernel.shape, A.sides, strict=True)
    ):
        warnings.warn(
            "The kernel has an even side, whose centre is taken as in scipy.ndimage.convolve. With "
            'mode="same" of scipy.signal, the image is then a pixel off. To say which you mean, '
            'make each side odd with a zero: before it for "same", and after it for ndimage.',
            RecoveryWarning,
            stacklevel=5,
        )


def _of_one_channel(operator: Operator) -> Operator:
    return operator.A if isinstance(operator, EachChannel) else operator


def _chunks(solution: Solution, result: Result) -> "Iterator[tuple[Tensor, Measured]]":
    """The places of images that share their rows, and their measurements without any intercept."""
    x, A, y, shape, operator, measured, _ = result
    if not shape or len(shape) < 2 or measured.likelihood is not None:
        return
    if measured.intercept:
        offset = solution.offset.view(*y.shape[:2], 1)
        y = y - (offset if y.is_complex() else offset.real)
    weights = measured.row_weights(y)
    places = torch.arange(len(x), device=x.device).view(y.shape[:2])
    for k, part in enumerate(A.parts(1)):
        M = part.shape[-2]
        is_picture = not isinstance(_of_one_channel(operator), Radon)
        grid = grid_of(operator.measured_shape, shape, M) if is_picture else None
        count = images_at_once(*part.shape[-2:]) if measured.weights is None else 1
        for first in range(0, y.shape[1], count):
            own = y[k, None, first : first + count, :M]
            problem = Measured(part, own, weights[k, first, :M], (1, *shape)[-3:], grid)
            yield places[k, first : first + count], problem
