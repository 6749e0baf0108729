"""The noise in measurements of an image: two estimates of it, and the weights of uneven noise.

Each estimate is a statistic of y over the same statistic of noise with unit variance, so that it
needs no formula for the operator. Signals have the shape (1, S, ·), and variances (1, S, 1).
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.imaging.fourier import smoothed
from unfolded_vamp.imaging.network.linear_step import ImagingMatrix
from unfolded_vamp.recovery.measurements import MeasurementModel

_PASSES = 3  # of the linear step, which take out all that A measures well
_SPARE_ROWS = 100  # beyond the rank of A, which give the noise to 15%
_SPARE_SHARE = 0.02  # of the rows. Fewer are no surer than the rounding of the linear step
_FINEST = 1.0  # pixels: the blur that leaves, as the difference, only an image's finest detail
_WINDOW = 12  # pixels on a side: small enough to lie between edges
_FLATTEST = (0.05, 0.2)  # of the windows, where an image has so little detail that the noise shows
_LEAK = 0.01  # of the detail. Masks of pixels, downsampling and small blocks move next to none
_STEEPNESS = 3.0  # too much assumed noise blurs an image, and too little costs far less
_OWN_ERROR = 0.01  # of the variance of y, which the middle layers still miss
_NEARLY_EVEN = 0.5  # between weights. They gain less than the exact step that they would cost


def beyond_any_image(A: ImagingMatrix, y: Tensor) -> Tensor:
    """From the part of y that least squares leaves; or NaN if that is too little to tell.

    A blur, several coils or many projections leave much. A mask leaves nothing.
    """
    left = torch.cat([y, A.unit_noise(seed=2)], 1)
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
    noise = A.unit_noise(seed=2)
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


def tempered(measured: MeasurementModel, y: Tensor) -> MeasurementModel:
    """With weights that count the layers' own error in y beside the noise.

    Rows whose noise is far below that error, or below their own signal, are alike to the layers.
    Weighing them would only ruin the condition of the linear step. That is so for counts, whose
    noisiest rows tell the most.
    """
    levels = measured.noise_per_signal(y)
    if measured.weights is None or levels is None:
        return measured
    weights = measured.row_weights(y)
    seen = weights > 0
    count = seen.sum(-1, keepdim=True)
    variances = torch.where(seen, levels / weights**2, 0)
    squares = power(seen * (y - (seen * y).sum(-1, keepdim=True) / count))
    errors = (variances - _OWN_ERROR * squares).relu() + torch.finfo(variances.dtype).tiny
    errors = errors + _OWN_ERROR * squares.sum(-1, keepdim=True) / count
    shares = seen * torch.where(seen, errors, torch.inf).amin(-1, keepdim=True) / errors
    is_even = (~seen | (shares > _NEARLY_EVEN)).all(-1, keepdim=True)
    shares = torch.where(is_even, seen.to(shares), shares)
    levels = (shares * variances).sum(-1, keepdim=True) / count
    return replace(measured, levels=levels, weights=None if (shares == 1).all() else shares.sqrt())


def _keeps_detail_in_place(A: ImagingMatrix) -> bool:
    """Whether least squares moves random detail by less than a window."""
    rows, columns = (torch.arange(side, device=A.device) for side in A.image_shape[1:])
    # Of each 4 x 4 windows, one has the detail. The last row and column of them are far from it.
    rows, columns = rows[:, None] // _WINDOW % 4, columns // _WINDOW % 4
    detail = (A.images(A.probe) * ((rows == 1) & (columns == 1))).flatten(2)
    found = power(A.images(A.step(A.forward(detail), detail.real.new_zeros(1, 1, 1))))
    return bool((found * ((rows == 3) | (columns == 3))).sum() <= _LEAK * found.sum())
