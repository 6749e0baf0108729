"""The problems of the task `images`: crops of photographs, and a new operator for each batch."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import (
    check_choice,
    check_count,
    check_each,
    check_number,
    check_range,
)
from unfolded_vamp.core.limits import DECIBELS
from unfolded_vamp.core.tensors import power
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.tasks.base import Task
from unfolded_vamp.tasks.images.crops import random_crop
from unfolded_vamp.tasks.images.operators import random_blocks, random_fourier
from unfolded_vamp.tasks.random import log_uniform, uniform

OPERATORS = ("blocks", "fourier")
_BLOCKS_ACROSS = (2, 2, 3, 4)  # a crop of 72 pixels then has blocks of 15 to 36
_LONGEST_SIDE = 1024  # of an image in memory. A camera's full size is blurred at the pixel level


@dataclass(frozen=True)
class ImageSettings:
    """The keys of `data.*`, which conf/data/images.yaml explains."""

    crop: int
    ratio: Sequence[float]
    fourier_share: float
    noisy_share: float
    snr_db: Sequence[float]
    test_ratios: Sequence[float]
    test_operators: Sequence[str]
    test_snr_db: float | None

    def __post_init__(self) -> None:
        check_count("data.crop", self.crop, at_least=24, at_most=512)
        object.__setattr__(self, "ratio", check_range("data.ratio", self.ratio, above=0, at_most=1))
        object.__setattr__(self, "snr_db", check_range("data.snr_db", self.snr_db, **DECIBELS))
        for name in ("fourier_share", "noisy_share"):
            check_number(f"data.{name}", getattr(self, name), at_least=0, at_most=1)
        check_each("data.test_ratios", self.test_ratios, check_number, above=0, at_most=1)
        check_each("data.test_operators", self.test_operators, check_choice, choices=OPERATORS)
        if self.test_snr_db is not None:
            check_number("data.test_snr_db", self.test_snr_db, **DECIBELS)


class ImageProblems(Task):
    """Each image belongs to one stream.

    Args:
        images: for each stream, by name, what reads an image (C, H, W) with values from 0 to 1.
    """

    def __init__(
        self,
        data: ImageSettings,
        seed: int,
        images: Mapping[str, Mapping[str, Callable[[], np.ndarray]]],
    ) -> None:
        self.seed = seed
        self.data = data
        self.images = images
        self._pools: dict[str, list[Tensor]] = {}

    def check(self, streams: Sequence[str]) -> None:
        """Read the images now, so that a bad one stops a run before it starts."""
        for stream in streams:
            self._pool(stream)

    def batch(self, stream: str, count: int, generator: torch.Generator) -> dict[str, Any]:
        A = self._operator(generator, jitters=stream == "train")
        assert A.image_shape is not None
        pool = self._pool(stream)
        chosen = torch.randint(len(pool), (count,), generator=generator)
        x = torch.stack([random_crop(pool[k], A.image_shape[0], generator) for k in chosen])
        is_noisy = uniform(0, 1, generator) < self.data.noisy_share
        snr_db = uniform(self.data.snr_db[0], self.data.snr_db[1], generator) if is_noisy else None
        y, noise_var = measured(A, x.flatten(1), snr_db, generator)
        return {"x": x.flatten(1), "y": y, "A": A, "noise_var": noise_var}

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        return psnr(mean, x)

    def _operator(self, generator: torch.Generator, jitters: bool) -> Operator:
        """With `jitters`, blocks have many sizes. Without, all crops have one."""
        side = self.data.crop - self.data.crop % 12  # which all of _BLOCKS_ACROSS divide
        ratio = log_uniform(self.data.ratio[0], self.data.ratio[1], generator)
        if uniform(0, 1, generator) < self.data.fourier_share:
            return random_fourier((side, side), ratio, generator)
        choice, jitter = torch.randint(4, (2,), generator=generator).tolist()
        across = max(_BLOCKS_ACROSS[choice], side // 36)  # larger blocks are slow to decompose
        block = side // across - (jitter if jitters else 0)
        return random_blocks((across * block,) * 2, block, ratio, generator)

    def _pool(self, stream: str) -> list[Tensor]:
        if stream not in self._pools:
            images = {name: _stored(read()) for name, read in self.images[stream].items()}
            small = [name for name, each in images.items() if min(each.shape[1:]) < self.data.crop]
            if small:
                warnings.warn(
                    f"{len(small)} of {len(images)} images, such as {small[0]}, are smaller than "
                    f"data.crop={self.data.crop}, and will be enlarged. Lower it to avoid that.",
                    stacklevel=2,
                )
            self._pools[stream] = list(images.values())
        return self._pools[stream]


def measured(
    A: Operator, x: Tensor, snr_db: float | None, generator: torch.Generator
) -> tuple[Tensor, float]:
    """y, and the variance of its noise."""
    y = A.forward(x)
    if snr_db is None:
        return y, 0.0
    noise_var = float(power(y).mean()) / 10 ** (snr_db / 10)
    return y + noise_var**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=generator), noise_var


def psnr(estimate: Tensor, x: Tensor) -> Tensor:
    """In dB, for flattened images from 0 to 1. The estimate is clipped to that range."""
    error = power(estimate.clamp(0, 1) - x).mean(-1)
    return -10 * error.clamp_min(1e-10).log10()  # an exact estimate scores 100


def _stored(image: np.ndarray) -> Tensor:
    """In half precision, which holds 11 bits."""
    pixels = torch.from_numpy(image)
    factor = -(-max(image.shape[1:]) // _LONGEST_SIDE)
    if 1 < factor <= min(image.shape[1:]):
        pixels = torch.nn.functional.avg_pool2d(pixels, factor)
    return pixels.half()
