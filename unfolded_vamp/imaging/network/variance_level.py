"""The factor by which the variances of one image are too large or too small.

The denoiser sees an edge, but not how many others share the measurements with it: a flat image
leaves them all to its few edges. So a small perceptron sets the level from means over the image.
"""

import torch
from torch import Tensor, nn

_HIDDEN = 32
_OF_IMAGE = 7  # inputs, beside the operator's and two for each channel
_TYPICAL = 1e-3  # variance, for an image of unit power. It centres that input
_SPREAD = 3.0  # of the logarithms over the training problems, which scales the inputs
_FLOOR = 1e-7  # 70 dB, below which single precision shows nothing


class VarianceLevel(nn.Module):
    """For a denoiser with `width` channels, which gets `conditions` numbers about the operator."""

    def __init__(self, width: int, conditions: int) -> None:
        super().__init__()
        inputs = _OF_IMAGE + 2 * width + conditions
        self.first = nn.Parameter(torch.randn(inputs, _HIDDEN) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.second = nn.Parameter(torch.zeros(_HIDDEN, 1))

    def forward(
        self, variance: Tensor, features: Tensor, others: Tensor, conditions: Tensor
    ) -> Tensor:
        """The factor, as (B, 1, 1, 1). Its loss leaves all of its inputs alone.

        Args:
            variance: of each pixel, as (B, 1, ·, ·).
            features: that it was made from, as (B, width, ·, ·).
            others: the variances of the noise and of the extrinsic mean, as (B, 2).
            conditions: as (B, conditions).
        """
        with torch.no_grad():
            level = _log(variance.mean((2, 3)))
            sizes = [features.square().mean((2, 3)), features.abs().mean((2, 3)).square()]
            channels = [_log(each) for each in sizes]
            middles = [each.mean(1, keepdim=True) for each in channels]
            unevenness = [_log(variance).mean((2, 3)), _log(variance.sqrt().mean((2, 3)).square())]
            relative = torch.cat([*unevenness, _log(others), *middles], 1) - level
            of_image = torch.cat([_log(level.exp() / _TYPICAL), relative], 1) / _SPREAD
            of_channels = [each - middle for each, middle in zip(channels, middles, strict=True)]
            inputs = torch.cat([of_image, *of_channels, conditions], 1)
        return ((inputs @ self.first + self.bias).tanh() @ self.second).exp()[..., None, None]


def _log(power: Tensor) -> Tensor:
    return (power + _FLOOR).log()
