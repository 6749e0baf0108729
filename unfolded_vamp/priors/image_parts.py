"""Real, complex and colour images as one, two or three real parts. The first looks like a grey one.

A complex image loses its smooth phase, which leaves little in its imaginary part. A colour image
becomes its brightness and two differences of colours. Both changes are orthonormal.
"""

import torch
from torch import Tensor

from unfolded_vamp.linalg.fourier import smoothed

# For each number of parts, the denoiser's slots that they take.
SLOTS = {1: [0], 2: [0, 1], 3: [0, 2, 3]}
_PHASE_WIDTH = 3.0  # pixels. It averages out aliasing and noise, and follows a scanner's phase
_OPPONENTS = ((1, 1, 1), (1, 0, -1), (1, -2, 1))


class Parts:
    """The way to the parts (B, parts, H, W) and back, for images (K, S, channels, H, W) like these.

    Channels other than three real ones count as separate images.
    """

    def __init__(self, images: Tensor) -> None:
        self.shape = images.shape
        self.count = part_count(images.shape[2], images.is_complex())
        self.phase: Tensor | None = None
        self.colours: Tensor | None = None
        if images.is_complex():
            angles = smoothed(images.detach(), _PHASE_WIDTH).angle()
            self.phase = torch.polar(torch.ones_like(angles), angles)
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
