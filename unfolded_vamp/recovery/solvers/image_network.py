"""A network with an `ImageDenoiser`, with an estimate of the noise and checks of its own."""

from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, inner, power
from unfolded_vamp.linalg.fourier import filtered
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.circulant import Circulant
from unfolded_vamp.priors.image_posing import ImageMemory, ImagePosing
from unfolded_vamp.priors.posing import Outcome
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver

_FIRST_NOISE = 1e-4  # of the power of y: 40 dB, which keeps an ill-conditioned A from blowing up
_MISJUDGED = 0.3  # of the residual. A noise that is off by less hardly changes the layers
_SPARE_ROWS = 100  # beyond the rank of A, which give the noise to 15%
_WINDOW = 12  # pixels on a side: small enough to lie between edges
_FLATTEST = 0.02  # of the windows, where a photograph has so little detail that the noise shows
_NOT_GRAIN = 0.4  # of their residual. On validation images at 20 dB, the rest was their own grain
_RATIOS = (0.04, 0.6)  # of measurements to pixels: a little beyond those of the training
_OVERSHOOT = 10.0  # times the noise. Trained layers over-relax, and leave up to about six times it
_RUNAWAY = 10.0  # times the power of x that y shows
_UNEVEN = 2.5  # the factor by which smooth and rough images may be measured better or worse


class ImageNetwork(Solver):
    """The layers see no noise level, so one pass mostly serves to estimate it too."""

    name = "model"

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        assert problem.settings.model is not None
        model = problem.settings.model.on(problem.y)
        noise_var = problem.noise_var
        if noise_var is None:
            noise_var = _FIRST_NOISE * energy(problem.y) / problem.M
        images, outcome, residuals = _run(model, problem, noise_var)
        if problem.noise_var is None:
            features, extrinsic = outcome.memory
            estimated = _estimated_noise(images, extrinsic.mean)
            noise_var = estimated * images.size**2
            change = problem.M * (estimated - images.model.noise_var).abs()
            if (change > _MISJUDGED * residuals[-1]).any():
                images, outcome, residuals = _run(model, problem, noise_var)
            else:
                images = images.with_noise(estimated)
                extrinsic = images.with_measured_precision(extrinsic.mean)
                outcome = outcome._replace(memory=ImageMemory(features, extrinsic))

        solution = Solution.of(problem, images.about_x(outcome), noise_var, len(model.layers))
        solution.prior = problem.settings.model.prior
        solution.flag(
            solution.mean.square().mean(-1) > _RUNAWAY * images.size.flatten() ** 2, Flag.DIVERGED
        )
        solution.flag(outcome.linear.stalled, Flag.NO_FIXED_POINT)
        # The last step makes any estimate fit y, so it is the denoiser's residuals that tell.
        noise = problem.M * images.model.noise_var + 1e-6 * images.gain
        ran_away = ~(residuals.amax(0) <= residuals[0] + _OVERSHOOT * noise)
        solution.flag(ran_away.flatten(), Flag.DIVERGED)
        if model.trained_shape is None:  # or it was trained on the user's own operator
            solution.flag(not _is_familiar(images), Flag.OTHER_OPERATOR)
        yield solution


def _run(
    model: UnfoldedVAMP, problem: Problem, noise_var: Tensor
) -> tuple[ImagePosing, Outcome, Tensor]:
    """The posing, what the last layer found, and the residual at the start and after each layer."""
    estimators = model.estimators(problem.A, problem.y, noise_var, problem.settings.image_shape)
    images = cast(ImagePosing, estimators.posing)

    def residual(mean: Tensor) -> Tensor:
        return energy(images.model.y - images.model.A.forward(mean))

    residuals = [residual(images.start().mean)]
    for step in model.unfold(estimators):
        outcome = estimators.outcome(step)
        residuals.append(residual(outcome.memory.extrinsic.mean))
    return images, outcome, torch.stack(residuals)


def _estimated_noise(images: ImagePosing, mean: Tensor) -> Tensor:
    """From what no real image explains, or else from flat regions."""
    A = images.model.A
    M, N = A.shape[-2:]
    residual = images.model.y - A.forward(mean)
    spare = M - (int(A.w.count_nonzero()) if isinstance(A, Circulant) else N)
    if spare >= _SPARE_ROWS:
        return energy(residual - A.forward(_least_squares(images, residual))) / spare
    # Noise of unit variance goes the same way, and so calibrates the statistic.
    noise = gaussian(1, M, residual.dtype, residual.device)
    both = _least_squares(images, torch.cat([residual, noise], 1))
    window = [min(_WINDOW, side) for side in images.sides]
    squares = power(both).view(both.shape[1], -1, *images.sides)
    local = F.avg_pool2d(squares, window, [max(1, side // 2) for side in window]).flatten(1)
    levels = local.quantile(_FLATTEST, 1).view(1, -1, 1)
    return _NOT_GRAIN * levels[:, :-1] / levels[:, -1:].clamp_min(torch.finfo(levels.dtype).tiny)


def _least_squares(images: ImagePosing, y: Tensor) -> Tensor:
    """A⁺ y, regularised 40 dB below the mean eigenvalue of Aᵀ A."""
    zero = Belief(y.new_zeros(*y.shape[:2], images.model.A.shape[-1]), y.new_ones(*y.shape[:2], 1))
    return images.model.A.estimator(y, True)(
        zero, _FIRST_NOISE * images.gain / images.model.A.shape[-1]
    ).mean


def _is_familiar(images: ImagePosing) -> bool:
    """Whether A is a Fourier mask that favours low frequencies, or acts like a random matrix."""
    A = images.model.A
    if not _RATIOS[0] < images.ratio < _RATIOS[1]:
        return False
    if isinstance(A, Circulant):
        assert images.density is not None
        # In the real form, a frequency whose mirror image is not measured counts half.
        is_mask = (A.w[A.w > 0] > 0.49 * A.w.max()).all()
        return bool(is_mask and A.w[0, 0] > 0 and images.density[0, 0] >= 0.5)
    if (
        power(A.norms) < 0.1 * images.gain / images.model.A.shape[-1]
    ).any():  # as with missing pixels
        return False
    rough = gaussian(1, images.model.A.shape[-1], images.model.y.dtype, images.model.y.device).view(
        -1, *images.sides
    )
    u, v = torch.meshgrid([torch.fft.fftfreq(side) for side in images.sides], indexing="ij")
    smooth = filtered(rough, (u.hypot(v) < 1 / 16).to(rough))
    probes = torch.stack([rough, smooth]).view(1, 2, -1)
    shares = inner(probes, _least_squares(images, A.forward(probes))) / energy(probes)
    return bool(((shares / images.ratio).log().abs() < torch.tensor(_UNEVEN).log()).all())
