"""The problems of the task `images`: crops of images, and a new instrument for each batch."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.tensors import cropped, narrowed, power
from unfolded_vamp.experiments.random import chance, log_uniform, pick
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.imaging.task.crops import random_crop, random_drawing, random_scan, with_phase
from unfolded_vamp.imaging.task.instruments import ImageSettings, Instrument, random_instrument
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.listed import EachChannel

Streams = Mapping[str, Mapping[str, Callable[[], np.ndarray]]]
_LONGEST_SIDE = 1024  # of an image in memory. A camera's full size is blurred at the pixel level
_NOISE_ERROR = 1.4  # in training, the stated variance is off by up to this, as an estimate is


class ImageProblems(Task):
    """Each image belongs to one stream.

    Args:
        images: for each stream, by name, what reads an image (C, H, W) with values from 0 to 1.
        scans: the same for medical scans, which MRI and CT draw more often than the others do.
        operator: the user's own, which then measures every batch.
    """

    def __init__(
        self,
        data: ImageSettings,
        seed: int,
        images: Streams,
        scans: Streams | None = None,
        operator: Operator | None = None,
    ) -> None:
        self.seed = seed
        self.data = data
        self.images = images
        self.scans = scans
        self.operator = operator
        self._pools: dict[tuple[str, bool], list[Tensor]] = {}

    def check(self, streams: Sequence[str]) -> None:
        """Read the images now, so that a bad one stops a run before it starts."""
        for stream in streams:
            self._pool(stream, of_scans=False)
            self._pool(stream, of_scans=self.scans is not None)

    def batch(self, stream: str, count: int, generator: torch.Generator) -> dict[str, Any]:
        is_training = stream == "train"
        instrument = random_instrument(self.data, generator, is_training, self.operator)
        A = instrument.A
        assert A.image_shape is not None
        if instrument.in_colour and len(A.image_shape) == 2:
            A = EachChannel(A, (3, *A.image_shape))
        whole, frame = A.scene() or (A, ())
        assert whole.image_shape is not None
        sides = whole.image_shape[-2:]
        x = torch.stack([self._image(stream, instrument, sides, generator) for _ in range(count)])
        x = with_phase(x, generator) if instrument.has_phase else x
        if instrument.support is not None:
            x = x * instrument.support
        y, noise_var = measured(whole, x.flatten(1), instrument.snr_db, generator)
        if is_training:
            noise_var *= log_uniform(1 / _NOISE_ERROR, _NOISE_ERROR, generator)
        return {"x": cropped(x, frame).flatten(1), "y": y, "A": A, "noise_var": noise_var}

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        return psnr(mean, x)

    def _image(
        self, stream: str, instrument: Instrument, sides: Sequence[int], generator: torch.Generator
    ) -> Tensor:
        if stream == "train" and chance(self.data.drawn_share, generator):
            return random_drawing(sides, generator, instrument.in_colour)
        if self.scans and not instrument.in_colour and chance(instrument.scan_share, generator):
            return random_scan(pick(self._pool(stream, True), generator), sides, generator)
        image = pick(self._pool(stream, False), generator)
        if self.operator is not None and self.data.whole_images:
            whole = resized(image, sides, instrument.in_colour)
            return whole.flip(-1) if chance(0.5, generator) else whole
        return random_crop(image, sides, generator, instrument.in_colour)

    def _pool(self, stream: str, of_scans: bool) -> list[Tensor]:
        if (stream, of_scans) not in self._pools:
            readers = (self.scans if of_scans and self.scans else self.images)[stream]
            images = {name: _stored(read()) for name, read in readers.items()}
            small = [name for name, each in images.items() if min(each.shape[1:]) < self.data.crop]
            if small and self.operator is None:
                warnings.warn(
                    f"{len(small)} of {len(images)} images, such as {small[0]}, are smaller than "
                    f"data.crop={self.data.crop}, and will be enlarged. Lower it to avoid that.",
                    stacklevel=2,
                )
            self._pools[stream, of_scans] = list(images.values())
        return self._pools[stream, of_scans]


def measured(
    A: Operator, x: Tensor, snr_db: float | None, generator: torch.Generator
) -> tuple[Tensor, float]:
    """y, and the variance of its noise."""
    y = A.forward(x)
    y = narrowed(y) if x.dtype.to_real() == torch.float32 else y
    if snr_db is None:
        return y, 0.0
    # Only k-space has rows of zeros. A real y is also zero where a beam passes through air.
    used = y != 0 if y.is_complex() else torch.ones_like(y)
    noise_var = float(power(y).sum() / used.sum().clamp_min(1)) / 10 ** (snr_db / 10)
    noise = torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device)
    return y + noise_var**0.5 * noise * used, noise_var


def psnr(estimate: Tensor, x: Tensor) -> Tensor:
    """In dB, for flattened images from 0 to 1. The estimate is clipped to that range.

    Complex images are scored by their magnitude, as in MRI.
    """
    estimate = estimate.abs() if x.is_complex() else estimate.real
    x = x.abs() if x.is_complex() else x
    error = power(estimate.clamp(0, 1) - x).mean(-1)
    return -10 * error.clamp_min(1e-10).log10()  # an exact estimate scores 100


def resized(image: Tensor, sides: Sequence[int], in_colour: bool) -> Tensor:
    """The whole image, as the user's operator measures it."""
    image = image.float().expand(3, -1, -1) if in_colour else image.float().mean(0, keepdim=True)
    if image.shape[1:] == tuple(sides):
        return image
    resized = torch.nn.functional.interpolate(image[None], sides, mode="bicubic", antialias=True)
    return resized[0].clamp(0, 1)


def _stored(image: np.ndarray) -> Tensor:
    """In half precision, which holds 11 bits."""
    pixels = torch.from_numpy(image)
    factor = -(-max(image.shape[1:]) // _LONGEST_SIDE)
    if 1 < factor <= min(image.shape[1:]):
        pixels = torch.nn.functional.avg_pool2d(pixels, factor)
    return pixels.half()
