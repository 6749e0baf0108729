"""The two estimators for an `ImageDenoiser`."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, inner, power
from unfolded_vamp.linalg.circulant import Circulant, filtered
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import Step
from unfolded_vamp.priors.image_denoiser import Features, ImageDenoiser

_TYPICAL_RATIO = 0.16  # the geometric mean of 5% and 50%, which centres that condition
_LEAST_SHARE = 0.02  # of the residual's power, that counts as the error of x whatever the noise
_LEAST_VARIANCE = 1e-9  # for images of unit power: near the rounding of 16-bit pixels
_LEAST_DENSITY = 0.08  # so that a lone sample is not amplified without bound
_BANDWIDTHS = (0.015, 0.04)  # in cycles per pixel. The narrow one resolves a mask's dense centre


class ImageEstimators(Estimators):
    """VAMP in the form of orthogonal AMP (Ma and Ping, 2017), for real images of unit power.

    The denoiser gives the extrinsic mean itself, so it learns to be free of divergence. That mean's
    precision is measured from its residual. The posterior is its product with the denoiser's input,
    which the layer's Onsager step divides out again.

    Attributes:
        extrinsic: the last belief that the denoiser gave, or else that the layer started from.
        density: under a Fourier mask, the share of each frequency's neighbours that are measured.
        gain: ‖A‖², the energy that an image of unit power has in y.
    """

    def __init__(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        denoiser: ImageDenoiser,
        shape: tuple[int, ...] | None,
    ) -> None:
        M, N = A.shape[-2:]
        shape = shape or denoiser.shape
        if shape is None or math.prod(shape) != N or len(shape) < 2:
            raise InputError(
                f"An ImageDenoiser needs the shape of an image of {N:,} pixels, and has {shape}: "
                "pass shape=(rows, columns) to recover or to the denoiser."
            )
        self.denoiser = denoiser
        self.sides = shape[-2:]
        self.density: Tensor | None = None
        self.ratio = min(M, N) / N
        unevenness = 0.0
        A = Circulant.of(A, self.sides) or A.fastest()
        if isinstance(A, Circulant):
            self.ratio = float(A.passband.mean())
            self.density = _density(A.passband)
            unevenness = float(self.density.std()) / self.ratio
        self.conditions = y.new_tensor([1, math.log(self.ratio / _TYPICAL_RATIO), unevenness])
        self.gain = power(A.norms.detach()).sum(-1).view(-1, 1, 1)
        x_power = (energy(y) + M * noise_var).detach() / self.gain
        self.size = x_power.clamp_min(torch.finfo(y.dtype).tiny).sqrt()
        super().__init__(A, y / self.size, noise_var / self.size**2, denoiser, average=True)
        self.layer = 0
        self.features: Features | None = None

    def initial_belief(self) -> Belief:
        """The even grey that fits y best, or black where A does not measure the level."""
        ones = self.y.new_ones(*self.y.shape[:2], self.N)
        response = self.A.forward(ones)
        level = inner(response, self.y) / (energy(response) + 1e-6 * self.gain)
        return self._with_measured_precision(level * ones)

    def estimate(self, belief: Belief, measured: Belief | None, e: Tensor) -> Belief:
        self.extrinsic = belief
        return super().estimate(belief, measured, e)

    def denoise(self, belief: Belief) -> Posterior:
        estimate = self.extrinsic.mean.reshape(-1, 1, *self.sides)
        correction = belief.mean.reshape(estimate.shape) - estimate
        step = self.ratio * correction
        if self.density is not None:  # density compensation, as in variable-density AMP
            correction = filtered(step, self.density.reciprocal())
        denoised, self.features = self.denoiser(
            estimate, step, correction, self.features, self.layer, self.conditions
        )
        self.layer += 1
        self.extrinsic = self._with_measured_precision(denoised.reshape(belief.mean.shape))
        precision = self.extrinsic.precision + belief.precision
        mean = self.extrinsic.mean.lerp(belief.mean, belief.precision / precision)
        variance = precision.reciprocal().expand(mean.shape)
        return Posterior(mean, variance, torch.ones_like(precision).expand(mean.shape))

    def result(self, step: Step) -> Posterior:
        """In the units of x, after one more linear estimate, which makes it fit y."""
        fitted = self.linear(self.extrinsic, self.noise_var)
        left = (self.extrinsic.precision / fitted.precision).detach()
        variance = self._pixel_variance() * left * self.size**2
        return Posterior(fitted.mean * self.size, variance, step.posterior.support_probability)

    def _pixel_variance(self) -> Tensor:
        """What the denoiser expects of the squared error of its last output."""
        assert self.features is not None
        variance = self.denoiser.error_variance(self.features, self.conditions, self.sides)
        return variance.reshape(self.extrinsic.mean.shape).to(self.y.dtype) + _LEAST_VARIANCE

    def assume_noise(self, noise_var: Tensor) -> None:
        """Go on with another noise, in the units of `self.y`."""
        self.noise_var = noise_var.clamp_min(_LEAST_VARIANCE**2)
        self.extrinsic = self._with_measured_precision(self.extrinsic.mean)

    def _with_measured_precision(self, mean: Tensor) -> Belief:
        """What the residual holds beyond the noise is the error of `mean`."""
        with torch.no_grad():
            residual = energy(self.y - self.A.forward(mean))
            excess = (residual - self.y.shape[-1] * self.noise_var).maximum(_LEAST_SHARE * residual)
        return Belief(mean, (excess / self.gain + _LEAST_VARIANCE).reciprocal())


def _density(passband: Tensor) -> Tensor:
    """Smoothing a spectrum with a Gaussian is multiplying its transform by one."""
    rows, columns = (torch.fft.fftfreq(side, 1 / side).to(passband) for side in passband.shape)
    squared_lag = rows[:, None] ** 2 + columns**2
    windows = [(-2 * (math.pi * width) ** 2 * squared_lag).exp() for width in _BANDWIDTHS]
    return filtered(passband, torch.stack(windows)).amax(0).clamp_min(_LEAST_DENSITY)
