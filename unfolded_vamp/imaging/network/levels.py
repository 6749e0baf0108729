"""What makes the network follow an offset and a sign of a real image.

Air is 0 in one CT scan and −1000 in another, and a negative has a white background. So the layers
get the image without its mean, and turned so that any background is at the dark end. Each layer
then reads the level of that background off its own input.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.imaging.fourier import smoothed
from unfolded_vamp.imaging.network.linear_step import TYPICAL_RIDGE, ImagingMatrix

_UNMEASURED = 1e-6  # of the energy that a random image has in y, if an even grey has less
_PILOT_WIDTH = 1.5  # pixels. It evens out missing pixels and streaks, and keeps a thin margin
_COVERED = 0.2  # of the typical weight of the measurements. Pixels with less lie in a hole
_ENDS = (0.02, 0.25, 0.75, 0.98)  # quantiles: a background takes a quarter of an image, or more
_DARKEST = 0.05  # the quantile that counts as black: within any background, and above its ringing


def mean_level(of_grey: Tensor, y: Tensor, gain: Tensor) -> Tensor:
    """The even grey that fits y best, or 0 where A does not measure it.

    Args:
        of_grey: A times an image of ones.
        gain: the energy that a random image of unit power has in y.
    """
    seen = energy(of_grey)
    return torch.where(seen > _UNMEASURED * gain, inner(of_grey, y) / seen, 0)


def upright_sign(A: ImagingMatrix, y: Tensor, of_grey: Tensor) -> Tensor:
    """1 if a background is dark, and −1 if it is bright, as (K, S, 1).

    A background crowds the grey levels at its end, and it touches the border.
    Both y and `of_grey` are in the units of `A`, and y has lost its mean level.
    """
    steps = A.step(torch.cat([y, of_grey], 1), y.new_full((1, 1, 1), TYPICAL_RIDGE))
    blurred = smoothed(A.images(steps).mean(2), _PILOT_WIDTH).flatten(2)
    sums, weights = blurred.split([y.shape[1], 1], 1)
    pilot = sums / weights.maximum(_COVERED * A.share)
    ordered = pilot.sort(-1).values
    darkest, dark, bright, brightest = (ordered[..., int(q * pilot.shape[-1])] for q in _ENDS)
    crowding = (brightest - bright) - (dark - darkest)
    images = pilot.unflatten(-1, A.image_shape[1:])
    border = torch.cat([images[..., [0, -1], :].flatten(2), images[..., [0, -1]].flatten(2)], -1)
    return torch.where(crowding + pilot.mean(-1) >= border.mean(-1), 1.0, -1.0)[..., None]


def black_level(grey: Tensor) -> Tensor:
    """Of images (B, 1, H, W): that of their background, if they have one."""
    levels = F.avg_pool2d(grey.detach(), 2, ceil_mode=True).flatten(1)
    return levels.kthvalue(1 + int(_DARKEST * levels.shape[1]), 1).values.view(-1, 1, 1, 1)
