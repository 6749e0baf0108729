"""Whether complex measurements are those of a real image."""

import torch
from torch import Tensor

from unfolded_vamp.core.misfit import allowed_misfit
from unfolded_vamp.core.tensors import energy, narrowed
from unfolded_vamp.linalg.fourier import smoothed
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix

_WIDTH = 3.0  # pixels. A phase puts most of its imaginary image into frequencies that pass this
_PIXELS_PER_FREEDOM = 56  # of an image that is so smoothed: 2 π _WIDTH²
_STEPS = 4  # of conjugate gradients. A Fourier mask needs two
_ROUNDING = 1e-5  # of the power of the image. A fainter imaginary part is below any error of ours
_UNTESTED = 0.02  # of the noise's smooth part. If a real image fits all the rest, no test is left
_CLEAR_PHASE = 0.2  # of the smooth back-projection's energy, in its imaginary part


@torch.no_grad()
def is_real_image(A: Matrix, y: Tensor, shape: tuple[int, ...]) -> bool:
    """True if that holds for all signals of y (K, S, M).

    The best real image leaves a residual, whose back-projection is imaginary. If x is real, that is
    noise, and looks like what a random y leaves. If x has a phase, it is far smoother.
    """
    A = A.narrowed()
    noise = gaussian(1, y.shape[-1], A.dtype, y.device).expand(len(y), -1, -1)
    y = y / y.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)
    back = A.adjoint(torch.cat([y.to(A.dtype), noise], 1))
    gain = (energy(back[:, -1:]) / back.shape[-1]).clamp_min(torch.finfo(back.dtype).tiny)
    back = narrowed(back / gain.sqrt())

    def normal(x: Tensor) -> Tensor:
        return narrowed(A.normal(x.to(A.dtype)) / gain)

    def smooth_energy(x: Tensor) -> Tensor:
        return energy(smoothed(x.unflatten(-1, shape), _WIDTH).flatten(2))

    left = (back - normal(truncated(lambda x: normal(x).real, back.real, _STEPS))).imag
    smooth, whole = smooth_energy(left), energy(left)
    # Each of these two is the variance of the noise, if x is real.
    by_smooth, by_whole = (each[:, :-1] / each[:, -1:].clamp_min(1e-30) for each in (smooth, whole))
    freedom = max(1, back.shape[-1] // _PIXELS_PER_FREEDOM)
    has_phase = by_smooth > allowed_misfit(freedom) / freedom * by_whole
    has_phase &= smooth[:, :-1] > _ROUNDING * smooth_energy(back[:, :-1])

    # Without pairs of opposite frequencies, or with a wide random A, a real image fits any y.
    is_untested = smooth[:, -1:] < _UNTESTED * smooth_energy(back.imag[:, -1:])
    is_turned = smooth_energy(back.imag[:, :-1]) > _CLEAR_PHASE * smooth_energy(back[:, :-1])
    return not torch.where(is_untested, is_turned, has_phase).any()
