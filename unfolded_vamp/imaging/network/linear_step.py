"""Any operator on images, with a cheap linear step: s = (Aᴴ A + ridge)⁻¹ Aᴴ r.

Random probes find the structure of A, so an operator needs nothing but its two products. The step
is exact for a projection, for a circular convolution, and for a matrix that is decomposed anyway.
All others get a few steps of conjugate gradients, with a radial filter as the preconditioner where
that helps. The layers are trained with these same steps.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, inner, narrowed, power
from unfolded_vamp.imaging import fourier
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree

Solve = Callable[[Tensor, Tensor], Tensor]  # from the residual r and the ridge to the step s

STEPS = 4  # of conjugate gradients in a layer. Later layers make up for what one leaves
# Ridges are relative to the mean eigenvalue of Aᴴ A.
LEAST_RIDGE = 1e-4  # keeps the rounding of single precision from being amplified
TYPICAL_RIDGE = 0.1  # that of a middle layer under light noise
_TOLERANCE = 1e-3  # of a test of structure: far above the rounding of single precision
_ROUNDING = 1e-5  # of the largest eigenvalue: what is smaller is 0, up to that rounding
_SHARES = (0.02, 0.95)  # the layer divides by the share and by its complement
_RINGS = 24  # per cycle and pixel, in the preconditioner: wide enough to average one probe
_LEAST_RING = 0.05  # of the mean eigenvalue, so that what A does not measure is not amplified


class ImagingMatrix(MatrixFree):
    """A / `gain` in single precision, so that Aᴴ A has a mean eigenvalue near 1.

    Args:
        shape: of an image, as (channels, rows, columns).

    Attributes:
        gain: of the shape (K, 1, 1).
        measured: for each row of A, whether it is not zero.
        probe: an image with a flat spectrum and unit power.
        passed: what a typical step recovers of the probe.
        share: of the probe that is so recovered, as (K, 1, 1).
        spectrum: the eigenvalues of Aᴴ A if that is a circular convolution, or else None.
        is_exact: whether the step is.
    """

    image_shape: tuple[int, ...]

    def __init__(self, A: Matrix, shape: tuple[int, ...]) -> None:
        super().__init__(A.shape, A)
        self.image_shape = shape
        self.A = A.narrowed()
        self.dtype = torch.complex64 if A.dtype.is_complex else torch.float32
        self.spectrum: Tensor | None = None
        self.is_exact = True
        with torch.no_grad():
            self.probe = self._flat_probe()
            image = self.A.forward(self.probe.to(self.A.dtype))
            self.measured = image != 0
            self.gain = (energy(image.to(A.dtype)) / A.shape[-1]).sqrt()
            self.gain = self.gain.clamp_min(torch.finfo(self.gain.dtype).tiny ** 0.5)
            self._inverse = self.gain.reciprocal().to(self.A.dtype.to_real())
            image = narrowed(image * self._inverse)
            self._solve, self.passed = self._best_solver(image)
            self.share = (inner(self.probe, self.passed) / A.shape[-1]).clamp(*_SHARES)

    def forward(self, x: Tensor) -> Tensor:
        return narrowed(self.A.forward(x.to(self.A.dtype) * self._inverse))

    def adjoint(self, y: Tensor) -> Tensor:
        return narrowed(self.A.adjoint(y.to(self.A.dtype)) * self._inverse)

    def normal(self, x: Tensor) -> Tensor:
        return narrowed(self.A.normal(x.to(self.A.dtype) * self._inverse) * self._inverse)

    def step(self, residual: Tensor, ridge: Tensor) -> Tensor:
        """The regularised least-squares solution for this residual."""
        return self._solve(residual, ridge + LEAST_RIDGE)

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return _Estimator(self, y)

    def unit_noise(self, seed: int) -> Tensor:
        """One y of white noise with unit variance, in the rows that measure."""
        return gaussian(1, self.shape[-2], self.dtype, self.device, seed) * self.measured

    def images(self, x: Tensor) -> Tensor:
        """From (K, S, N) to (K, S, channels, rows, columns)."""
        return x.unflatten(-1, self.image_shape)

    def filtered(self, x: Tensor, response: Tensor) -> Tensor:
        """Flat images times a frequency response."""
        return fourier.filtered(self.images(x), response).flatten(-3)

    def response_to_probe(self, output: Tensor) -> Tensor:
        """For each frequency, the gain from the probe to this output of it."""
        ours, theirs = (torch.fft.fft2(self.images(x), norm="ortho") for x in (self.probe, output))
        return (theirs * ours.conj()).real

    @property
    def passband(self) -> Tensor | None:
        """For a circular convolution, the share of each frequency that a typical step recovers."""
        return None if self.spectrum is None else self.spectrum / (self.spectrum + TYPICAL_RIDGE)

    def _flat_probe(self) -> Tensor:
        noise = gaussian(1, self.shape[-1], self.dtype, self.device)
        probe = torch.fft.ifft2(torch.fft.fft2(self.images(noise)).sgn(), norm="ortho").flatten(-3)
        probe = probe if self.dtype.is_complex else probe.real
        return probe.expand(math.prod(self.shape[:-2]), -1, -1).contiguous()

    def _best_solver(self, image: Tensor) -> tuple[Solve, Tensor]:
        """The solver, and its step for `image`, which is A times the probe."""
        candidates = self._candidates(self.adjoint(image))
        ridge = torch.full_like(self._inverse, TYPICAL_RIDGE, dtype=torch.float32)
        tried = [(solve, solve(image, ridge)) for solve in candidates]
        return min(tried, key=lambda each: float(energy(each[1] - self.probe).sum()))

    def _candidates(self, response: Tensor) -> list[Solve]:
        """From Aᴴ A times the probe. Structure that a step in training could break is not used."""
        if not self.trainable and len(response) == 1:
            gains = self.response_to_probe(response)[0, 0]
            other = gaussian(1, self.shape[-1], self.dtype, self.device, seed=1)
            twice, of_other = self.normal(torch.cat([response, other], 1)).chunk(2, 1)
            if _agree(self.filtered(other, gains), of_other):
                self.spectrum = gains * (gains > _ROUNDING * gains.max())
                return [self._by_frequency]
            eigenvalue = inner(response, twice) / energy(response)
            if _agree(eigenvalue * response, twice):
                return [partial(self._by_projection, eigenvalue)]
        if self.A.is_decomposed:
            return [self._by_decomposition]
        self.is_exact = False
        rings = fourier.ring_means(self.response_to_probe(response), _RINGS).clamp_min(_LEAST_RING)
        return [partial(self._by_iteration, None), partial(self._by_iteration, rings)]

    def _by_frequency(self, residual: Tensor, ridge: Tensor) -> Tensor:
        assert self.spectrum is not None
        gains = (self.spectrum > 0) / (self.spectrum + ridge[..., None, None])
        return self.filtered(self.adjoint(residual), gains)

    def _by_projection(self, eigenvalue: Tensor, residual: Tensor, ridge: Tensor) -> Tensor:
        return self.adjoint(residual) / (eigenvalue + ridge)

    def _by_decomposition(self, residual: Tensor, ridge: Tensor) -> Tensor:
        y = residual.to(self.A.dtype) / self._inverse
        zero = Belief(y.new_zeros(*y.shape[:2], self.shape[-1]), y.real.new_ones(*y.shape[:2], 1))
        noise_var = (ridge / self._inverse**2).expand_as(zero.precision)
        return narrowed(self.A.estimator(y, True)(zero, noise_var).mean)

    def _by_iteration(self, rings: Tensor | None, residual: Tensor, ridge: Tensor) -> Tensor:
        precondition = None
        if rings is not None:
            # The whole inverse would push the step into the null space, as between a CT's views.
            inverse = (rings + ridge.detach()[..., None, None]).rsqrt()
            precondition = partial(self.filtered, response=inverse)
        return truncated(
            lambda x: self.normal(x) + ridge * x, self.adjoint(residual), STEPS, precondition
        )


class _Estimator(LinearEstimator):
    """The LMMSE estimate. Its variance takes the typical share, which the denoiser also gets."""

    def __init__(self, A: ImagingMatrix, y: Tensor) -> None:
        self.A = A
        self.y = y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        step = self.A.step(self.y - self.A.forward(belief.mean), noise_var * belief.precision)
        return Belief(belief.mean + step, belief.precision / (1 - self.A.share))


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    return bool(power(ours - theirs).sum() <= _TOLERANCE**2 * power(theirs).sum())
