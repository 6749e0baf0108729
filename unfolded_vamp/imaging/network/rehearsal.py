"""The variance of an image network, from a rehearsal on an image whose truth is known.

The denoiser predicts its own squared error v. But it sees only the estimate, in which a hole or a
missing wedge of angles leaves no trace, and it cannot tell how easy a phantom was. So A measures
the estimate once more, turned or shifted, and the first half of the layers recover that.
This is the equivariant bootstrap of Tachella and Pereyra (2024), with one sample. If the rehearsal
has the squared error s, and predicts w, the level of the variance is

    c σ² + s (h / w)^α (v / (v + δ))^β,    (1)

with each letter's mean over the image, and σ that of √v. The first term is for texture that the
estimate lacks, and that no rehearsal can lose again; σ² counts it more than a few sharp edges. h is
what the network predicted halfway through the real problem, so h / w is how much harder that was.
δ is the squared distance that the estimate went from there, which tells how far the other layers
would have lowered s.

Images have the shape (K, S, channels, rows, columns).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import cropped, power
from unfolded_vamp.imaging import fourier
from unfolded_vamp.imaging.network.preprocessing import Fitted, ImagePreprocessing

# c, α and β, fitted to the errors of the shipped weights on 2,000 training problems.
_OWN_SHARE = 0.45
_EXPONENTS = (0.63, 1.5)
_SHIFTS = (5, 7)  # each side over its shift: so far, that most holes get other pixels
_MIXED = 0.01  # of the signs of a random image, which Aᴴ A may flip and still count as a mask
# The likelihood of each pixel's error chose these two, on 1,000 such problems.
_POOLED = 4.0  # pixels, over which the squared errors of one rehearsal are averaged
_UNSETTLED = 0.3  # the weight of δ beside v, in the shape of the variance


class Rehearsal(NamedTuple):
    """The letters of equation (1), for each pixel."""

    v: Tensor
    s: Tensor
    h: Tensor
    w: Tensor
    delta: Tensor

    @classmethod
    def of(
        cls,
        images: ImagePreprocessing,
        halfway: Fitted,
        last: Fitted,
        first_half: Callable[[ImagePreprocessing], Fitted],
    ) -> "Rehearsal":
        """From the estimates after half of the layers and after all, and what runs that half."""
        truth = _moved(images, images.A.images(last.x)).flatten(2)
        found = first_half(images.of_image(truth))
        s, delta = power(found.x - truth), power(halfway.x - last.x)
        letters = (last.variance, s, halfway.variance, found.variance, delta)
        return cls(*(images.A.images(each) + 1e-9 for each in letters))

    def variance(self, frame: tuple[slice, ...]) -> Tensor:
        """As flat images. Its level is that of the `frame`, past which a scene is barely seen."""

        def mean(images: Tensor) -> Tensor:
            return cropped(images, frame).mean((2, 3, 4), keepdim=True)

        def pooled(images: Tensor) -> Tensor:
            return 1 + fourier.smoothed(images / mean(images), _POOLED).clamp_min(0)

        v, s, h, w, delta = map(mean, self)
        alpha, beta = _EXPONENTS
        level = _OWN_SHARE * mean(self.v.sqrt()) ** 2
        level = level + s * (h / w) ** alpha * (v / (v + delta)) ** beta
        # s has the edges of the moved image. So has w, and their ratio keeps only the holes.
        shape = (self.v / v + _UNSETTLED * self.delta / delta) * pooled(self.s) / pooled(self.w)
        return (level * shape / mean(shape)).flatten(2)


def _moved(images: ImagePreprocessing, x: Tensor) -> Tensor:
    """So that what A saw best comes to lie where it sees least.

    A mask misses places, so the image is shifted. Other operators miss directions, so it is turned.
    """
    A = images.A
    response = A.normal(A.probe)
    is_mask = bool(((response * A.probe.conj()).real < 0).float().mean() < _MIXED)
    ramp = fourier.linear_phase(x) if x.is_complex() else 1  # which keeps an echo in its place
    moved = x / ramp if is_mask else (x / ramp).rot90(1, (-2, -1))
    for axis, parts in zip((-2, -1), _SHIFTS, strict=True):
        side, length = x.shape[axis], moved.shape[axis]
        first = -(side // parts) if is_mask else (length - side) // 2
        places = torch.arange(first, first + side, device=x.device) % (2 * length)
        moved = moved.index_select(axis, places.minimum(2 * length - 1 - places))  # mirrored
    if x.is_complex() or images.model.is_real_form:  # in MRI, coil maps may end where the body does
        return moved * ramp * A.images(response != 0)
    return moved
