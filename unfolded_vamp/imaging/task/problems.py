"""The problems of the task `images`: crops of images, and a new instrument for each batch."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.tensors import cropped, energy, narrowed, power
from unfolded_vamp.experiments.random import chance, log_uniform, pick
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.imaging.operators.radon import Radon
from unfolded_vamp.imaging.task.crops import (
    random_crop,
    random_drawing,
    random_points,
    random_scan,
    with_phase,
)
from unfolded_vamp.imaging.task.imperfections import FINENESS, line_integrals, with_uneven_noise
from unfolded_vamp.imaging.task.instruments import ImageSettings, Instrument, random_instrument
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.listed import EachChannel

Streams = Mapping[str, Mapping[str, Callable[[], np.ndarray]]]
_LONGEST_SIDE = 1024  # of an image in memory. A camera's full size is blurred at the pixel level
_NOISE_ERROR = 1.4  # in training, the stated variance is off by up to this, as an estimate is
_NOTICED = (0.03, 0.7)  # the share of an operator's error that an estimate of the noise counts
_MORE_PHANTOMS = 2.5  # times the share of drawings. CT often sees parts of one material, in air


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
        is_imperfect = chance(self.data.imperfect_share, generator) and self.operator is None
        actual = instrument.actual if is_imperfect and instrument.actual is not None else A
        assert A.image_shape is not None
        if instrument.in_colour and len(A.image_shape) == 2:
            shape = (3, *A.image_shape)
            A, actual = EachChannel(A, shape), EachChannel(actual, shape)
        whole, frame = actual.scene() or (actual, ())
        assert whole.image_shape is not None
        fineness = FINENESS if is_imperfect and isinstance(A, Radon) else 1
        sides = [fineness * side for side in whole.image_shape[-2:]]
        x = torch.stack([self._image(stream, instrument, sides, generator) for _ in range(count)])
        x = with_phase(x, generator) if instrument.has_phase else x
        if instrument.support is not None:
            x = x * instrument.support
        if is_imperfect and isinstance(A, Radon):
            clean = line_integrals(x, A.angles, A.detectors, generator)
            x = torch.nn.functional.avg_pool2d(x, fineness)
        else:
            clean = narrowed(whole.forward(x.flatten(1)))
        y, noise_var = _noisy(clean, instrument.snr_db, generator, instrument.has_uneven_noise)
        if is_imperfect:
            modelled = (A.scene() or (A,))[0].forward(x.flatten(1))
            error = energy(clean - narrowed(modelled))[:, 0] / _used(clean).sum(-1).clamp_min(1)
            noise_var = noise_var + log_uniform(*_NOTICED, generator) * error
        if is_training:
            noise_var = noise_var * log_uniform(1 / _NOISE_ERROR, _NOISE_ERROR, generator)
        return {"x": cropped(x, frame).flatten(1), "y": y, "A": A, "noise_var": noise_var}

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        return psnr(mean, x)

    def _image(
        self, stream: str, instrument: Instrument, sides: Sequence[int], generator: torch.Generator
    ) -> Tensor:
        if instrument.sees_points:
            return random_points(sides, generator)
        is_ct = stream == "train" and self.operator is None and isinstance(instrument.A, Radon)
        if is_ct and chance(_MORE_PHANTOMS * self.data.drawn_share, generator):
            return random_drawing(sides, generator, False, phantoms=1.0)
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
    y, noise_var = _noisy(y, snr_db, generator)
    return y, float(noise_var)


def _noisy(
    y: Tensor, snr_db: float | None, generator: torch.Generator, is_uneven: bool = False
) -> tuple[Tensor, Tensor | float]:
    if snr_db is None:
        return y, 0.0
    used = _used(y)
    noise_var = float(power(y).sum() / used.sum().clamp_min(1)) / 10 ** (snr_db / 10)
    if is_uneven:
        return with_uneven_noise(y, noise_var, generator)
    noise = torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device)
    return y + noise_var**0.5 * noise * used, noise_var


def _used(y: Tensor) -> Tensor:
    """Only k-space has rows of zeros. A real y is also zero where a beam passes through air."""
    return y != 0 if y.is_complex() else torch.ones_like(y)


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
