"""Real matrices whose Aᵀ A is a circular convolution of the image: Fourier masks, and blurs."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.linalg.fourier import filtered
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import Structured

_TOLERANCE = 1e-3  # far above the rounding of single precision
_ROUNDING = 1e-5  # of the largest eigenvalue: what is smaller is 0, up to that rounding
_PASSBAND = 0.01  # of the largest eigenvalue, which is 20 dB down


class Circulant(Structured):
    """A, with the eigenvalues `w` of Aᵀ A in the order of `fft2`.

    Attributes:
        passband: 1 at the frequencies that A measures, and 0 elsewhere.
    """

    def __init__(self, A: Matrix, w: Tensor) -> None:
        super().__init__(A, lambda y, average: _CirculantEstimator(A, y, w))
        self.w = w
        self.passband = (w > _PASSBAND * w.max()).to(w.dtype)

    @classmethod
    def of(cls, A: Matrix, sides: tuple[int, ...]) -> "Circulant | None":
        """None unless Aᵀ A acts on a random image as it does on a single pixel."""
        if A.trainable or len(A.shape) == 3 or math.prod(sides) != A.shape[-1]:
            return None
        probe = gaussian(1, A.shape[-1], A.dtype, A.device)
        impulse = torch.zeros_like(probe)
        impulse[..., 0] = 1
        kernel, response = A.adjoint(A.forward(torch.cat([impulse, probe], 1))).view(2, *sides)
        w = torch.fft.fft2(kernel).real
        if not (filtered(probe.view(sides), w) - response).norm() < _TOLERANCE * response.norm():
            return None
        return cls(A, w * (w > _ROUNDING * w.max()))


class _CirculantEstimator(LinearEstimator):
    """The LMMSE estimate, one frequency at a time."""

    def __init__(self, A: Matrix, y: Tensor, w: Tensor) -> None:
        self.A = A
        self.y = y
        self.w = w

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        ridge = (noise_var * belief.precision)[..., None]
        gain = (self.w > 0) / (self.w + ridge)
        gradient = self.A.adjoint(self.y - self.A.forward(belief.mean))
        step = filtered(gradient.unflatten(-1, self.w.shape), gain).flatten(-2)
        left = (ridge / (self.w + ridge)).mean((-2, -1))[..., None]
        return Belief(belief.mean + step, belief.precision / left)
