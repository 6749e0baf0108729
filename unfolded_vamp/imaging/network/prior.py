"""One prior for images under any linear operator: a small U-Net, which all layers share.

preprocessing.py has the equations that tie it into the layer.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.imaging.network.base import TrainedImagePrior
from unfolded_vamp.imaging.network.levels import black_level
from unfolded_vamp.imaging.network.parts import SLOTS, Parts
from unfolded_vamp.imaging.network.preprocessing import (
    CONDITIONS,
    Fitted,
    ImageMemory,
    ImagePreprocessing,
)
from unfolded_vamp.imaging.network.unet import STRIDE, Conv, Features, UNet, local_mean
from unfolded_vamp.imaging.network.variance_level import VarianceLevel
from unfolded_vamp.migrations.checkpoints import with_black_at_zero
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import changed
from unfolded_vamp.priors.network_prior import LayerDefaults
from unfolded_vamp.priors.preprocessing import Context, LinearModel

_SLOT_COUNT = 4  # a grey image, an imaginary part, and two differences of colours
_OF_EACH_PART = 3  # inputs: the estimate's detail, the step, and the step without its bias
_SHARED = 2  # inputs: the local size of the error, and the pixels that are near black
_HIDDEN = 48  # units between the conditions and the gains
_NEAR_BLACK = 3.0  # times the local error


class Controls(NamedTuple):
    """What the layer and the operator set, for each image.

    Attributes:
        inputs, unet: the gains of their channels.
        noise: the features that a unit of noise adds.
        skips: how much of the step and of the correction goes straight to the output.
        variances: the logarithms of the two factors in equation (2) of preprocessing.py.
        hidden: all that these were made from.
    """

    inputs: Tensor
    unet: Tensor
    noise: Tensor
    skips: Tensor
    variances: Tensor
    hidden: Tensor


class ImagePrior(TrainedImagePrior):
    """A denoiser for real, complex and colour images of any size, under any linear operator.

    It has no bias, so it commutes with scaling. All layers share its kernels. The gains of its
    channels depend on the layer, on the noise, and on what a random probe shows of the operator.

    Args:
        width: the channels at half resolution. The coarser levels have two and three times as many.
        layers: how many layers get gains of their own. Any further ones repeat the last.
        shape: of one image, (H, W) or (C, H, W), for operators that do not know it.

    Attributes:
        real: whether x is real although y is complex. None leaves that to the data.
        is_equivariant: whether the result follows an offset, a sign and a linear phase of x. It is
            stored with the weights, since those that took black as 0 still need that.
        level: what scales the variances of each image. Those weights have none.
    """

    is_equivariant: Tensor
    level: VarianceLevel | None
    layer_defaults = LayerDefaults(d=0.7, e=1.0, damping="oNLE", clipping="matched")
    single_products = True

    def __init__(
        self, width: int = 32, layers: int = 10, shape: Sequence[int] | None = None
    ) -> None:
        super().__init__(width, layers, shape)
        inputs = _SHARED + _OF_EACH_PART * _SLOT_COUNT
        self.head = Conv(4 * inputs, width, scale=1.5)  # of 2 x 2 pixels each. Few slots are in use
        self.unet = UNet(width)
        self.tail = Conv(width, 4 * _SLOT_COUNT, scale=0.03)  # small, for a stable start
        self.deviation = Conv(width, 4, scale=0.1)
        self.deviation_gains = nn.Parameter(torch.zeros(_HIDDEN, width + 1))

        self._sizes = [inputs, self.unet.gains, width, 2, 2]
        self.embedding = nn.Parameter(0.5 * torch.randn(layers, _HIDDEN))
        self.of_conditions = nn.Parameter(torch.randn(CONDITIONS + 1, _HIDDEN) / CONDITIONS**0.5)
        self.of_hidden = nn.Parameter(torch.zeros(_HIDDEN, sum(self._sizes)))
        self.of_layer = nn.Parameter(torch.zeros(layers, sum(self._sizes)))
        with torch.no_grad():  # the first layers trust y further than their residual says
            self.of_layer[:, -1] = torch.linspace(2, 0, layers)
        self.level = VarianceLevel(width, CONDITIONS + 1)
        self.register_buffer("is_equivariant", torch.tensor(1.0))  # a number survives averaging
        self.register_load_state_dict_pre_hook(with_black_at_zero)

    @property
    def gradient_bytes(self) -> int:
        """Each channel adds some twelve maps of a quarter of the pixels, in float32."""
        return super().gradient_bytes + 12 * self.width

    def with_known(self, real: bool | None = None) -> Self:
        check_choice("real", real, (None, False, True))
        return changed(self, real=real)

    def for_loss(self, x: Tensor) -> Self:
        return self.with_known(real=not x.is_complex())

    def preprocess(self, model: LinearModel) -> ImagePreprocessing:
        return self.normalised(model)

    def normalised(self, model: LinearModel) -> ImagePreprocessing:
        shape = model.image_shape or self.shape
        return ImagePreprocessing(model, shape, self.real, bool(self.is_equivariant))

    def fitted(
        self, network: UnfoldedVAMP, images: ImagePreprocessing, depths: Sequence[int]
    ) -> Iterator[Fitted]:
        for outcome in network.outcomes(images, depths):
            x, variance = images.fitted(outcome)
            memory = outcome.memory
            yield Fitted(x, variance, x if memory is None else memory.extrinsic.mean)

    def layer_step(
        self, belief: Belief, context: Context, memory: ImageMemory | None
    ) -> tuple[Posterior, ImageMemory]:
        preprocessing = cast(ImagePreprocessing, context.preprocessing)
        estimate = context.to_linear.mean
        step = preprocessing.A.share * (belief.mean - estimate)
        parts = Parts(preprocessing.A.images(estimate + step), preprocessing.is_equivariant)
        conditions = parts.spread(preprocessing.conditions_under(context.to_linear.precision))
        controls = self._controls(context.layer, conditions)
        noise = parts.spread(preprocessing.model.noise_var.sqrt())
        images = map(parts.split, (estimate, step, preprocessing.correction(step)))
        previous = None if memory is None else memory.features
        finds_black = preprocessing.is_equivariant and not estimate.is_complex()
        denoised, features = self(*images, noise, previous, controls, finds_black)

        extrinsic = preprocessing.extrinsic(
            parts.joined(denoised), parts.pooled(controls.variances)
        )
        precision = extrinsic.precision + belief.precision
        mean = extrinsic.mean + belief.precision / precision * (belief.mean - extrinsic.mean)
        variance = precision.reciprocal().expand(mean.shape)
        posterior = Posterior(mean, variance, torch.ones_like(precision).expand(mean.shape))
        of_mean = parts.spread(extrinsic.precision.reciprocal())
        error = partial(self.error_variance, features, conditions, controls.hidden, noise, of_mean)
        return posterior, ImageMemory(extrinsic, features, error)

    def forward(
        self,
        estimate: Tensor,
        step: Tensor,
        correction: Tensor,
        noise: Tensor,
        previous: Features | None,
        controls: Controls,
        finds_black: bool,
    ) -> tuple[Tensor, Features]:
        """The next extrinsic mean, and the features for the next layer.

        Args:
            estimate: the last extrinsic mean, as (B, parts, H, W).
            step: what the linear estimate adds to it.
            correction: that step without its bias, so that estimate + correction is x plus noise.
            noise: the standard deviation of the noise in y, as (B, 1).
            previous: the features of the layer before.
            controls: for this layer and this operator.
            finds_black: whether black may be at another level than 0.
        """
        count, rows, columns = estimate.shape[1:]
        error = (local_mean(correction.square().mean(1, keepdim=True)) + 1e-12).sqrt()
        # Scans have a black background, and no pixel is darker. The detail alone would hide that.
        grey = (estimate + step)[:, :1]
        grey = grey - black_level(grey) if finds_black else grey
        near_black = grey / (1 + (grey / (_NEAR_BLACK * error)).square())
        of_parts = torch.stack([estimate - local_mean(estimate), step, correction], 2).flatten(1, 2)
        used = [*range(_SHARED)]
        used += [
            _SHARED + _OF_EACH_PART * s + k for s in SLOTS[count] for k in range(_OF_EACH_PART)
        ]
        inputs = torch.cat([error, near_black, of_parts], 1) * controls.inputs[:, used, None, None]
        if rows % STRIDE or columns % STRIDE:
            inputs = F.pad(inputs, (0, -columns % STRIDE, 0, -rows % STRIDE), mode="replicate")
        inputs = F.pixel_unshuffle(inputs, 2).contiguous(memory_format=torch.channels_last)

        fine = self.head(inputs, self.head.kernel.unflatten(1, (-1, 4))[:, used].flatten(1, 2))
        fine = fine + (noise * controls.noise)[..., None, None]
        features = self.unet(fine, previous, controls.unet)
        kernel = self.tail.kernel.unflatten(0, (-1, 4))[SLOTS[count]].flatten(0, 1)
        change = F.pixel_shuffle(self.tail(features.fine, kernel), 2)[..., :rows, :columns]
        of_step, of_correction = controls.skips[..., None, None].chunk(2, 1)
        return estimate + (1 + of_step) * step + of_correction * correction + change, features

    def error_variance(
        self, features: Features, conditions: Tensor, hidden: Tensor, noise: Tensor, of_mean: Tensor
    ) -> Tensor:
        """The squared error of each pixel, as (B, 1, ·, ·). Its loss leaves the features alone."""
        gains = (1 + hidden.detach() @ self.deviation_gains)[..., None, None]
        squares = self.deviation(features.fine.detach() * gains[:, 1:]).square()
        of_noise = (0.1 * gains[:, :1] * noise[..., None, None]).square()
        variance = squares.sum(1, keepdim=True) + of_noise
        if self.level is not None:
            others = torch.cat([noise.square(), of_mean], 1)
            variance = variance * self.level(variance, features.fine, others, conditions)
        return F.interpolate(variance, scale_factor=2.0, mode="bilinear")

    def summary(self) -> str:
        return f"an image prior of {sum(part.numel() for part in self.parameters()):,} weights"

    def _controls(self, layer: int, conditions: Tensor) -> Controls:
        layer = min(layer, self.layers - 1)
        hidden = (self.embedding[layer] + conditions @ self.of_conditions).tanh() / _HIDDEN**0.5
        values = self.of_layer[layer] + hidden @ self.of_hidden
        inputs, unet, *others = values.split(self._sizes, 1)
        return Controls(1 + inputs, 1 + unet, *others, hidden)  # type: ignore[call-arg]
