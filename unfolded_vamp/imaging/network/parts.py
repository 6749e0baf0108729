"""Real, complex and colour images as one, two or three real parts. The first looks like a grey one.

A complex image loses its smooth phase, which leaves little in its imaginary part. A colour image
becomes its brightness and two differences of colours. Both changes are orthonormal.
"""

import torch
from torch import Tensor

from unfolded_vamp.core.residual import chi_square_bound
from unfolded_vamp.core.tensors import energy, narrowed
from unfolded_vamp.imaging.fourier import linear_phase, smoothed
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix

# For each number of parts, the denoiser's slots that they take.
SLOTS = {1: [0], 2: [0, 1], 3: [0, 2, 3]}
_PHASE_WIDTH = 3.0  # pixels. It averages out aliasing and noise, and follows a scanner's phase
_OPPONENTS = ((1, 1, 1), (1, 0, -1), (1, -2, 1))
_WIDTH = 3.0  # pixels. A phase puts most of its imaginary image into frequencies that pass this
_PIXELS_PER_FREEDOM = 56  # of an image that is so smoothed: 2 π _WIDTH²
_STEPS = 4  # of conjugate gradients. A Fourier mask needs two
_ROUNDING = 1e-5  # of the power of the image. A fainter imaginary part is below any error of ours
_UNTESTED = 0.02  # of the noise's smooth part. If a real image fits all the rest, no test is left
_CLEAR_PHASE = 0.2  # of the smooth back-projection's energy, in its imaginary part


class Parts:
    """The way to the parts (B, parts, H, W) and back, for images (K, S, channels, H, W) like these.

    Channels other than three real ones count as separate images.

    Args:
        follows_ramp: whether the phase may be a steep ramp, as where an echo is off centre.
    """

    def __init__(self, images: Tensor, follows_ramp: bool) -> None:
        self.shape = images.shape
        self.count = part_count(images.shape[2], images.is_complex())
        self.phase: Tensor | None = None
        self.colours: Tensor | None = None
        if images.is_complex():
            images = images.detach()
            ramp = linear_phase(images) if follows_ramp else images.new_ones(())
            angles = smoothed(images * ramp.conj(), _PHASE_WIDTH).angle()
            self.phase = ramp * torch.polar(torch.ones_like(angles), angles)
        elif self.count == 3:
            rows = images.new_tensor(_OPPONENTS)
            self.colours = rows / rows.norm(dim=1, keepdim=True)

    def split(self, x: Tensor) -> Tensor:
        images = x.reshape(self.shape)
        if self.phase is not None:
            images = torch.view_as_real(images * self.phase.conj()).movedim(-1, -3)
        elif self.colours is not None:
            images = self.colours @ images.flatten(-2)
        return images.reshape(-1, self.count, *self.shape[-2:])

    def joined(self, parts: Tensor) -> Tensor:
        """Flat images (K, S, N)."""
        if self.phase is not None:
            parts = torch.complex(*parts.unbind(1)).view(self.shape) * self.phase
        elif self.colours is not None:
            parts = self.colours.T @ parts.flatten(-2)
        return parts.reshape(*self.shape[:2], -1)

    def spread(self, values: Tensor) -> Tensor:
        """From values (K, S, ·) to one row for each of the B images."""
        values = values.expand(*self.shape[:2], -1).flatten(0, 1)
        return values if self.colours is not None else values.repeat_interleave(self.shape[2], 0)

    def pooled(self, values: Tensor) -> Tensor:
        """The reverse of `spread`."""
        return values.view(*self.shape[:2], -1, values.shape[-1]).mean(2)


def part_count(channels: int, is_complex: bool) -> int:
    return 2 if is_complex else 3 if channels == 3 else 1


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

    # A phase lies around the frequency of its ramp, and the noise is weighed in the same band.
    ramps = linear_phase(back[:, :-1].unflatten(-1, shape))

    def smooth_energies(x: Tensor) -> tuple[Tensor, Tensor]:
        parts = x.unflatten(-1, shape).split([x.shape[1] - 1, 1], 1)
        of_y, of_noise = (energy(smoothed(p * ramps.conj(), _WIDTH).flatten(2)) for p in parts)
        return of_y, of_noise

    left = (back - normal(truncated(lambda x: normal(x).real, back.real, _STEPS))).imag
    (smooth, of_noise), whole = smooth_energies(left), energy(left)
    # Each of these two is the variance of the noise, if x is real.
    by_smooth = smooth / of_noise.clamp_min(1e-30)
    by_whole = whole[:, :-1] / whole[:, -1:].clamp_min(1e-30)
    freedom = max(1, back.shape[-1] // _PIXELS_PER_FREEDOM)
    of_image = smooth_energies(back)[0]
    has_phase = by_smooth > chi_square_bound(freedom) / freedom * by_whole
    has_phase &= smooth > _ROUNDING * of_image

    # Without pairs of opposite frequencies, or with a wide random A, a real image fits any y.
    imaginary, imaginary_noise = smooth_energies(back.imag)
    is_untested = of_noise < _UNTESTED * imaginary_noise
    return not torch.where(is_untested, imaginary > _CLEAR_PHASE * of_image, has_phase).any()
