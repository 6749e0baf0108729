"""How much of an image like the estimate its operator leaves unmeasured, pixel by pixel.

The variance of wavelets, or of a user's denoiser, follows from averages over the image. It misses a
hole, a missing wedge of angles, or one block that is busier than the rest. So a probe shows those:
a random image that has, in each place and each octave, as much detail as the estimate has around
that place. A measures it, and a Wiener filter recovers it. If that misses the power e, which is the
share φ of the probe's, the variance is at least

    4 e φ / (1 − φ).    (1)

Where little is lost, a sparse prior makes up for most of it: hence φ. Where much is lost, the
estimate lacks that detail too, and the probe was too faint: hence 1 − φ.

The solver's own variance counts up to

    3 e.    (2)

It is more where the solver cannot learn how weak the finest subbands are, as under a blur.

Images have the shape (S, channels, rows, columns).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import narrowed, power
from unfolded_vamp.imaging import fourier
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.probes import gaussian

_OCTAVES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # their middles, in cycles per pixel
_REACH = 0.8  # periods of an octave, over which its size is averaged: far enough to bridge a hole
_MARGIN = 16  # pixels that are mirrored, so that the border is no edge
_PROBES = 3
_STEPS = 40  # of conjugate gradients. Ten overstate equation (1) tenfold in CT and under a blur
# Both are relative to the mean eigenvalue of Aᴴ A. Without them, so few steps would not converge.
_LEAST_RIDGE = 0.01
_LEAST_PENALTY = 1e-4
# A sparse prior finds detail that is finer than this width, in pixels, better than the filter does.
_WIDTH = 0.3
_LEAST, _MOST = 4.0, 3.0  # in equations (1) and (2), as fitted on 240 training problems
_MOST_LOST = 0.7  # of the probe's power in a place, which bounds equation (1)
_MOST_EXCESS = 30.0  # by which (2) lowers a variance. A flat estimate gives no probe to speak of
_POOLED = 2.0  # pixels, over which the squared errors of so few probes are averaged
_REGION = 8.0  # pixels, over which the solver's variance is held to equation (2)

Normal = Callable[[Tensor], Tensor]


def probed_variance(x: Tensor, variance: Tensor, normal: Normal, ridge: Tensor) -> Tensor:
    """For each pixel of the estimates x. They are taken at unit size, in single precision.

    Args:
        variance: the solver's own, in the shape of x.
        normal: Aᴴ A on flat images (1, ·, N), scaled to a mean eigenvalue of 1.
        ridge: the variance of the noise on that scale, as (S,).
    """
    x = x - x.mean((-2, -1), keepdim=True)
    unit = x.abs().amax((1, 2, 3), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
    ridge = (ridge / unit.flatten() ** 2).clamp_max(1e6).float()
    probes, errors = _probes_and_errors(narrowed(x / unit), normal, ridge)

    def local_power(images: Tensor) -> Tensor:
        coarse = fourier.smoothed(images, _WIDTH)
        return fourier.smoothed(power(coarse).mean(1), _POOLED).clamp_min(1e-20)

    lost = local_power(errors)
    share = (lost / local_power(probes)).clamp_max(_MOST_LOST)
    own = (variance / unit.to(variance) ** 2).clamp(1e-20, 1e20)
    # In logarithm, or the margin of a scene, where all is lost, would lift the bound within it.
    excess = fourier.smoothed((own / (_MOST * lost)).log(), _REGION).exp().clamp(1, _MOST_EXCESS)
    return (variance / excess).maximum(_LEAST * lost * share / (1 - share) * unit**2)


def _probes_and_errors(x: Tensor, normal: Normal, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """Both have the shape (S, probes, channels, rows, columns)."""
    sizes = _local_sizes(x)
    octaves = _octaves(x)
    octaves = octaves / power(octaves).mean((-2, -1), keepdim=True).sqrt().clamp_min(1e-6)
    noise = gaussian(_PROBES, x[0].numel(), x.dtype, x.device, seed=3)
    textures = fourier.filtered(noise.view(_PROBES, 1, *x.shape[1:]), octaves)
    probes = torch.einsum("sochw,pochw->spchw", sizes.to(x.dtype), textures).contiguous()

    spectrum = (power(sizes).mean((2, 3, 4), keepdim=True) * power(octaves)).sum(1, keepdim=True)
    inverse = (spectrum + 1e-6 * spectrum.amax((-2, -1), keepdim=True) + 1e-20).reciprocal()
    least = _LEAST_RIDGE / inverse.mean((-2, -1), keepdim=True)
    penalty = inverse * least.maximum(ridge.view(-1, 1, 1, 1, 1))

    def filtered(flat: Tensor, response: Tensor) -> Tensor:
        return fourier.filtered(flat.view(probes.shape), response).reshape(flat.shape)

    found = truncated(
        lambda flat: normal(flat) + filtered(flat, penalty),
        normal(probes.reshape(1, -1, x[0].numel())),
        _STEPS,
        partial(filtered, response=(penalty + _LEAST_PENALTY).reciprocal()),
    )
    return probes, probes - found.view(probes.shape)


def _local_sizes(x: Tensor) -> Tensor:
    """The mean magnitude of each octave around each pixel, as (S, octaves, channels, ·, ·).

    A mean square would be ruled by a few edges, which any sparse prior finds.
    """
    rows, columns = x.shape[-2:]
    margin = min(_MARGIN, rows - 1, columns - 1)
    wider = F.pad(x, (margin,) * 4, mode="reflect")
    details = fourier.filtered(wider[:, None], _octaves(wider)).abs()
    widths = _REACH / details.new_tensor(_OCTAVES).view(-1, 1, 1, 1)
    sizes = fourier.smoothed(details, widths).clamp_min(0)
    return sizes[..., margin : margin + rows, margin : margin + columns]


def _octaves(like: Tensor) -> Tensor:
    """Filters (octaves, 1, rows, columns), whose squares sum to 1 above the lowest middle."""
    radii = fourier.radii(like).clamp(1e-6, _OCTAVES[0])
    distances = (radii / radii.new_tensor(_OCTAVES).view(-1, 1, 1, 1)).log2()
    return (math.pi / 2 * distances.clamp(-1, 1)).cos().clamp_min(0)
