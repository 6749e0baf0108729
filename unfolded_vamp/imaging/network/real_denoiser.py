"""`ImageDenoiser`: a prior for real images under block matrices and Fourier masks.

real_preprocessing.py has the equations that tie it into the layer. prior.py serves any operator.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.imaging.fourier import filtered
from unfolded_vamp.imaging.network.base import TrainedImagePrior
from unfolded_vamp.imaging.network.preprocessing import Fitted, ImagePreprocessing
from unfolded_vamp.imaging.network.real_preprocessing import DenoiserMemory, DenoiserPreprocessing
from unfolded_vamp.imaging.network.unet import Conv, local_mean
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.preprocessing import Context, LinearModel

_STRIDE = 4  # of the coarsest level, in pixels
_CONDITIONS = 3  # a constant, the logarithm of the sampling ratio, and a mask's unevenness


class Features(NamedTuple):
    """What the denoiser hands from layer to layer, at half and at quarter resolution."""

    fine: Tensor
    coarse: Tensor


class ImageDenoiser(TrainedImagePrior):
    """A U-Net for real images of any size, which takes each colour channel on its own.

    It works at half and quarter resolution, which makes it cheap on a CPU. It has no bias, so it
    commutes with scaling. It gets no noise level, and measures one around each pixel. All layers
    share its kernels, and each has its own gains.

    Args:
        width: the channels at half resolution. Quarter resolution has twice as many.
        layers: how many layers get gains of their own. Any further ones repeat the last.
        shape: of one image, (H, W) or (C, H, W), for operators that do not know it.
    """

    real = True

    def __init__(
        self, width: int = 32, layers: int = 10, shape: Sequence[int] | None = None
    ) -> None:
        super().__init__(width, layers, shape)
        self.head = GainedConv(4 * 4, width, layers)  # four images, of 2 x 2 pixels each
        self.encoder = ResidualBlock(width, layers)
        self.down = GainedConv(width, 2 * width, layers, side=2, stride=2)
        self.middle = ResidualBlock(2 * width, layers)
        self.up = GainedConv(2 * width, 4 * width, layers, side=1)
        self.decoder = ResidualBlock(width, layers)
        self.tail = GainedConv(width, 4, layers, scale=0.1)  # small, for a stable start
        self.deviation = GainedConv(width, 4, 1, scale=0.1)
        # The share of the previous layer's features. It starts well below 1, or they would grow.
        self.memory = nn.Parameter(torch.full((layers, 3 * width, 1, 1), 0.3))

    @property
    def gradient_bytes(self) -> int:
        """Each channel adds some eight maps of a quarter of the pixels, in float32."""
        return super().gradient_bytes + 8 * self.width

    def preprocess(self, model: LinearModel) -> DenoiserPreprocessing:
        return DenoiserPreprocessing(model, self)

    def fitted(
        self, network: UnfoldedVAMP, images: ImagePreprocessing, depths: Sequence[int]
    ) -> Iterator[Fitted]:
        own = self.preprocess(images.unscaled())
        for outcome in network.outcomes(own, depths):
            x, variance, _ = own.about_x(outcome).scaled(1 / images.size)
            memory = outcome.memory
            extrinsic = x if memory is None else memory.extrinsic.mean * (own.size / images.size)
            yield Fitted(x.float(), variance.float(), extrinsic.float())

    def layer_step(
        self, belief: Belief, context: Context, memory: DenoiserMemory | None
    ) -> tuple[Posterior, DenoiserMemory]:
        preprocessing = cast(DenoiserPreprocessing, context.preprocessing)
        estimate = context.to_linear.mean.reshape(-1, 1, *preprocessing.sides)
        correction = belief.mean.reshape(estimate.shape) - estimate
        step = preprocessing.ratio * correction
        if preprocessing.density is not None:  # density compensation, as in variable-density AMP
            correction = filtered(step, preprocessing.density.reciprocal())
        previous = None if memory is None else memory.features
        denoised, features = self(
            estimate, step, correction, previous, context.layer, preprocessing.conditions
        )

        extrinsic = preprocessing.with_measured_precision(denoised.reshape(belief.mean.shape))
        precision = extrinsic.precision + belief.precision
        mean = extrinsic.mean.lerp(belief.mean, belief.precision / precision)
        variance = precision.reciprocal().expand(mean.shape)
        posterior = Posterior(mean, variance, torch.ones_like(precision).expand(mean.shape))
        return posterior, DenoiserMemory(features, extrinsic)

    def forward(
        self,
        estimate: Tensor,
        step: Tensor,
        correction: Tensor,
        previous: Features | None,
        layer: int,
        conditions: Tensor,
    ) -> tuple[Tensor, Features]:
        """The next extrinsic mean, and the features for the next layer.

        Args:
            estimate: the last extrinsic mean (B, 1, H, W).
            step: what the linear estimate adds to it.
            correction: that step without its bias, so that estimate + correction is x plus noise.
            previous: the features of the layer before.
            layer: the index of this one.
            conditions: 1, and the two numbers that describe the operator.
        """
        rows, columns = estimate.shape[-2:]
        layer = min(layer, self.layers - 1)
        detail = estimate - local_mean(estimate)
        deviation = (local_mean(correction.square()) + 1e-12).sqrt()
        channels = torch.cat([detail, step, correction, deviation], 1).to(self.memory.dtype)
        channels = F.pad(channels, (0, -columns % _STRIDE, 0, -rows % _STRIDE), mode="replicate")
        channels = F.pixel_unshuffle(channels, 2).contiguous(memory_format=torch.channels_last)

        context = (layer, conditions)
        of_fine, of_coarse = self.memory[layer].split([self.width, 2 * self.width])
        fine = self.head(channels, *context)
        fine = fine if previous is None else fine.addcmul(previous.fine, of_fine)
        fine = self.encoder(fine, *context)
        coarse = self.down(fine, *context)
        coarse = coarse if previous is None else coarse.addcmul(previous.coarse, of_coarse)
        coarse = self.middle(coarse, *context)
        fine = self.decoder(fine + F.pixel_shuffle(self.up(coarse, *context), 2), *context)
        change = F.pixel_shuffle(self.tail(fine, *context), 2)[..., :rows, :columns]
        return estimate + change, Features(fine, coarse)

    def error_variance(
        self, features: Features, conditions: Tensor, sides: Sequence[int]
    ) -> Tensor:
        """The squared error of each pixel of the output. Its loss leaves the features alone."""
        squares = self.deviation(features.fine.detach(), 0, conditions).square()
        variance = F.interpolate(squares.sum(1, keepdim=True), scale_factor=2.0, mode="bilinear")
        return variance[..., : sides[-2], : sides[-1]]

    def summary(self) -> str:
        return f"an image denoiser of {sum(part.numel() for part in self.parameters()):,} weights"


class GainedConv(Conv):
    """Without a bias. Each input channel has a gain that depends on the layer and the operator."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        layers: int,
        side: int = 3,
        stride: int = 1,
        scale: float = 1.0,
    ) -> None:
        super().__init__(inputs, outputs, side, stride, scale)
        self.gains = nn.Parameter(torch.zeros(layers, inputs, _CONDITIONS))

    def forward(  # type: ignore[override]
        self, images: Tensor, layer: int, conditions: Tensor
    ) -> Tensor:
        gains = 1 + self.gains[layer] @ conditions.to(self.gains)
        return super().forward(images, self.kernel * gains[:, None, None])


class ResidualBlock(nn.Module):
    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.first = GainedConv(width, width, layers, scale=2**0.5)  # He et al., 2015
        self.second = GainedConv(width, width, layers, scale=0.3)  # near the identity at first

    def forward(self, images: Tensor, layer: int, conditions: Tensor) -> Tensor:
        hidden = self.first(images, layer, conditions).relu_()
        return self.second(hidden, layer, conditions).add_(images)
