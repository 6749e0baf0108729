"""Two estimates of the noise in measurements of an image.

Each is a statistic of y over the same statistic of random noise with unit variance, so that it
needs no formula for the operator. Signals have the shape (1, S, ·), and variances (1, S, 1).
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.imaging.fourier import smoothed
from unfolded_vamp.imaging.network.linear_step import ImagingMatrix
from unfolded_vamp.linalg.probes import gaussian

_PASSES = 3  # of the linear step, which take out all that A measures well
_SPARE_ROWS = 100  # beyond the rank of A, which give the noise to 15%
_SPARE_SHARE = 0.02  # of the rows. Fewer are no surer than the rounding of the linear step
_FINEST = 1.0  # pixels: the blur that leaves, as the difference, only an image's finest detail
_WINDOW = 12  # pixels on a side: small enough to lie between edges
_FLATTEST = (0.05, 0.2)  # of the windows, where an image has so little detail that the noise shows
_LEAK = 0.01  # of the detail. Masks of pixels, downsampling and small blocks move next to none
_STEEPNESS = 3.0  # too much assumed noise blurs an image, and too little costs far less


def beyond_any_image(A: ImagingMatrix, y: Tensor) -> Tensor:
    """From the part of y that least squares leaves; or NaN if that is too little to tell.

    A blur, several coils or many projections leave much. A mask leaves nothing.
    """
    left = torch.cat([y, _unit_noise(A)], 1)
    for _ in range(1 if A.is_exact else _PASSES):
        left = left - A.forward(A.step(left, left.real.new_zeros(1, 1, 1)))
    of_y, spare = energy(left).split([y.shape[1], 1], 1)
    enough = spare > (_SPARE_SHARE * A.measured.sum()).clamp_min(_SPARE_ROWS)
    return torch.where(enough, of_y / spare, torch.nan)


def in_flat_regions(A: ImagingMatrix, y: Tensor, x: Tensor, extrinsic: Tensor) -> Tensor:
    """From the finest detail of y, where the estimate x has least of it.

    If A scatters detail over the image, no region is flat. Then what counts is the residual of the
    denoiser's `extrinsic` mean, which explains that detail and, unlike x, little of the noise.
    """
    noise = _unit_noise(A)
    no_ridge = y.real.new_zeros(1, 1, 1)
    if _keeps_detail_in_place(A):
        estimates = torch.cat([x, A.step(noise, no_ridge)], 1)
        explained = smoothed(A.images(estimates), _FINEST).flatten(2)
    else:
        explained = torch.cat([extrinsic, torch.zeros_like(x[:, :1])], 1)
    detail = A.images(power(A.step(torch.cat([y, noise], 1) - A.forward(explained), no_ridge)))
    window = [min(_WINDOW, side) for side in detail.shape[-2:]]
    local = F.avg_pool2d(detail[0], window, [max(1, side // 2) for side in window]).flatten(1)
    # In a hole of a mask, noise leaves nothing either.
    is_measured = local[-1] > local[-1].median() / 4
    if not is_measured.any():
        return y.real.new_zeros(*y.shape[:2], 1)
    levels = local[:, is_measured].quantile(local.new_tensor(_FLATTEST), 1)[..., None]
    lowest, low = (levels[:, :-1] / levels[:, -1:]).chunk(2)
    # Noise is a floor that many windows reach. An image's own texture keeps falling towards it.
    return lowest * (lowest / low).nan_to_num(0).clamp_max(1) ** _STEEPNESS


def _keeps_detail_in_place(A: ImagingMatrix) -> bool:
    """Whether least squares moves random detail by less than a window."""
    rows, columns = (torch.arange(side, device=A.device) for side in A.image_shape[1:])
    # Of each 4 x 4 windows, one has the detail. The last row and column of them are far from it.
    rows, columns = rows[:, None] // _WINDOW % 4, columns // _WINDOW % 4
    detail = (A.images(A.probe) * ((rows == 1) & (columns == 1))).flatten(2)
    found = power(A.images(A.step(A.forward(detail), detail.real.new_zeros(1, 1, 1))))
    return bool((found * ((rows == 3) | (columns == 3))).sum() <= _LEAK * found.sum())


def _unit_noise(A: ImagingMatrix) -> Tensor:
    return gaussian(1, A.shape[-2], A.dtype, A.device, seed=2) * A.measured
