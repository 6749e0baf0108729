"""What both trained priors of images share: their loss, and their way through `recover`."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import check_count, check_image_shape
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.residual import explains_y
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.imaging.checks import ImageFlag, images_at_once
from unfolded_vamp.imaging.extension import ImageExtension
from unfolded_vamp.imaging.network.noise import beyond_any_image, in_flat_regions, tempered
from unfolded_vamp.imaging.network.preprocessing import Fitted, ImagePreprocessing
from unfolded_vamp.imaging.network.rehearsal import Rehearsal
from unfolded_vamp.imaging.network.unet import Conv
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.network_prior import NonSeparablePrior, Scored
from unfolded_vamp.priors.preprocessing import LinearModel
from unfolded_vamp.recovery.extension import ModelExtension
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution

_FIRST_NOISE = 1e-4  # for an image of unit power: 40 dB
_MISJUDGED = 2.0  # the factor by which a noise variance may be off at a cost of about 0.1 dB
_AUDIBLE = 0.03  # of the error of x. So much noise changes nothing
_RUNAWAY = 10.0  # times the power of x that y shows, and times the first residual
_LEEWAY = 1.0  # times its own variance, by which an estimate may miss y: it is trained for x
_ROUNDING = 1e-5  # of the power of y, which four steps of conjugate gradients may leave
_MODEL_ERROR = 1e-3  # of the power of y: what a grid of pixels or good coil maps may miss
_IMAGE_FLOOR = 2e-4  # of the power: about 43 dB of PSNR. It keeps flat crops from ruling a step


class _Run(NamedTuple):
    """One pass through the layers."""

    images: ImagePreprocessing
    halfway: Fitted
    last: Fitted


class TrainedImagePrior(ImageExtension, ModelExtension, NonSeparablePrior, nn.Module):
    """A convolutional denoiser, which all layers of its network share.

    Args:
        width: the channels at half resolution.
        layers: how many layers get gains of their own. Any further ones repeat the last.
        shape: of one image, (H, W) or (C, H, W), for operators that do not know it.

    Attributes:
        real: whether x is real although y is complex. None leaves that to the data.
    """

    real: bool | None = None

    def __init__(self, width: int, layers: int, shape: Sequence[int] | None) -> None:
        super().__init__()
        self.width = check_count("width", width, at_most=1024)
        self.layers = check_count("layers", layers, at_most=MAX_LAYERS)
        self.shape = None if shape is None else check_image_shape(shape)

    def moments(self) -> tuple[float, float]:
        """Of grey levels from 0 to 1. The layers start from y instead."""
        return 1 / 2, 1 / 12

    def training_loss(self, scored: Scored) -> Tensor:
        return image_error(scored)

    def convolution_kernels(self) -> set[Tensor]:
        return {each.kernel for each in self.modules() if isinstance(each, Conv)}

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        """In single precision, since double would only make it slower."""
        return super().working_copy(torch.float32, device)

    def signals_at_once(self, M: int, N: int) -> int:
        return images_at_once(M, N)

    def normalised(self, model: LinearModel) -> ImagePreprocessing:
        """The problem in the units in which the noise is estimated and the result is checked."""
        return ImagePreprocessing(model, model.image_shape or self.shape, self.real)

    @abstractmethod
    def fitted(
        self, network: UnfoldedVAMP, images: ImagePreprocessing, depths: Sequence[int]
    ) -> Iterator[Fitted]:
        """The estimates after so many layers of the network that has this prior."""

    def measurement_model(
        self, A: Matrix, y: Tensor, measured: MeasurementModel
    ) -> MeasurementModel:
        """The network finds rows of zeros itself, and keeps its exact linear step by that."""
        return tempered(measured, y)

    def recovered(self, model: UnfoldedVAMP, problem: Problem) -> Solution:
        """One pass, or two if the first shows another noise than assumed; then a rehearsal."""
        y, noise_var = problem.y, problem.noise_var
        given = y.real.new_zeros(*y.shape[:2], 1) if noise_var is None else noise_var
        linear = LinearModel(problem.A, y, given, problem.settings.image_shape)
        depths = ((len(model.layers) + 1) // 2, len(model.layers))

        def run(images: ImagePreprocessing) -> _Run:
            return _Run(images, *self.fitted(model, images, depths))

        under_noise = _under_unknown_noise if noise_var is None else _under_given_noise
        images, halfway, fitted = under_noise(run, self.normalised(linear))
        rehearsal = Rehearsal.of(
            images, halfway, fitted, lambda other: next(self.fitted(model, other, depths))
        )
        posterior = images.in_units_of_x(fitted.x, rehearsal.variance(problem.settings.frame))
        if problem.settings.nonnegative:
            posterior = posterior._replace(mean=posterior.mean.clamp_min(0))
        solution = Solution.of(problem, posterior, images.noise_in_y, len(model.layers))
        solution.flag(_has_run_away(images, fitted).flatten(), ImageFlag.DIVERGED)
        if noise_var is not None:
            solution.flag(~_explains_y(images, fitted).flatten(), Flag.LARGE_RESIDUAL)
        return solution


def image_error(scored: Scored) -> Tensor:
    """For each layer, the mean ln of the MSE, and so the PSNR; plus a score of the last variance.

    That score has a gradient to the variance alone. Its shape over the pixels counts by the
    Gaussian's likelihood. Its level counts in dB, so that too large is as bad as too small.
    """
    floor = _IMAGE_FLOOR * power(scored.x).mean()
    squares = power(scored.means - scored.x)
    stated, found = (each + floor / 100 for each in (scored.variance, squares[-1].detach()))
    levels = [each.mean(-1, keepdim=True) for each in (stated, found)]
    stated, found = stated / levels[0], found / levels[1]
    of_variance = (stated.log() + found / stated).mean()
    of_variance = of_variance + nn.functional.huber_loss(levels[0].log(), levels[1].log())
    return (squares.mean(-1) + floor).log().mean(-1) + of_variance


def _under_unknown_noise(
    run: Callable[[ImagePreprocessing], _Run], images: ImagePreprocessing
) -> _Run:
    """Each estimate of the noise counts some of the image too, so the least of them is best."""
    A, y = images.A, images.model.y
    unexplained = beyond_any_image(A, y)
    first = unexplained.nan_to_num(_FIRST_NOISE)
    done = run(images.with_noise(first))
    fitted = done.last
    if unexplained.isnan().any():
        noise_var = in_flat_regions(A, y, fitted.x, fitted.extrinsic)
    else:
        noise_var = unexplained.minimum(beyond_any_image(A, y - A.forward(fitted.x)))
    images = images.with_noise(noise_var)
    # Too much assumed noise does no harm while it is far below the error. Too little always does.
    is_audible = first > _AUDIBLE * fitted.variance.mean(-1, keepdim=True)
    is_off = (noise_var > _MISJUDGED * first) | (is_audible & (first > _MISJUDGED * noise_var))
    return run(images) if is_off.any() else done._replace(images=images)


def _under_given_noise(
    run: Callable[[ImagePreprocessing], _Run], images: ImagePreprocessing
) -> _Run:
    """A user knows the noise of their detector, but not the error of their operator."""
    given = images.model.noise_var
    if images.A.is_exact:  # and so this costs little. It counts what the step's least ridge drops
        unexplained = beyond_any_image(images.A, images.model.y).nan_to_num(0)
        images = images.with_noise(given := unexplained.clamp(given, _MISJUDGED**2 * given))
    done = run(images)
    residual = images.model.y - images.A.forward(done.last.x)
    if (energy(residual) <= images.count * (given + _ROUNDING)).all():
        return done
    found = beyond_any_image(images.A, residual).nan_to_num(0)
    found = found.minimum(given + _MODEL_ERROR * energy(images.model.y) / images.count)
    is_off = found > _MISJUDGED * given + _ROUNDING
    return run(images.with_noise(torch.where(is_off, found, given))) if is_off.any() else done


def _has_run_away(images: ImagePreprocessing, fitted: Fitted) -> Tensor:
    """The last step makes any estimate fit y, so it is the denoiser's own residual that tells."""
    y = images.model.y
    first, last = (energy(y - images.A.forward(x)) for x in (images.start().mean, fitted.extrinsic))
    allowed = first + _RUNAWAY * images.count * images.model.noise_var + 1e-3 * energy(y)
    # Under a blur, y shows only the smooth part of x, and so understates the power of the rest.
    x_power = energy(fitted.x) / fitted.x.shape[-1]
    return ~(last <= allowed) | ~(x_power <= _RUNAWAY / images.A.share)


def _explains_y(images: ImagePreprocessing, fitted: Fitted) -> Tensor:
    y = images.model.y
    residual = energy(y - images.A.forward(fitted.x))
    leeway = _LEEWAY * fitted.variance.sum(-1, keepdim=True) + _ROUNDING * energy(y)
    return explains_y(residual, int(images.count.max()), images.model.noise_var, leeway)
