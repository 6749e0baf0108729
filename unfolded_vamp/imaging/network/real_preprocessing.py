"""The preprocessing of an image for the `ImageDenoiser`: real, and scaled to unit power.

The layers then are orthogonal AMP (Ma and Ping, 2017). The denoiser gives the extrinsic mean m
itself, so it learns to be free of divergence. The variance of m is measured from its residual,

    v = (‖y − A m‖² − M σn²) / ‖A‖².    (1)

The posterior is the product of the belief (m, 1 / v) with the denoiser's input, which step 6 of
the layer divides out again.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, inner, power, with_rounding
from unfolded_vamp.imaging.fourier import filtered, sampling_density
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import Structured
from unfolded_vamp.priors.preprocessing import LinearModel, Outcome, Preprocessing

_TYPICAL_RATIO = 0.16  # the geometric mean of 5% and 50%, which centres that condition
_LEAST_SHARE = 0.02  # of the residual's power, that counts as the error of x whatever the noise
_LEAST_VARIANCE = 1e-9  # for images of unit power: near the rounding of 16-bit pixels
_TOLERANCE = 1e-3  # far above the rounding of single precision
_ROUNDING = 1e-5  # of the largest eigenvalue: what is smaller is 0, up to that rounding
_PASSBAND = 0.01  # of the largest eigenvalue, which is 20 dB down


class DenoiserMemory(NamedTuple):
    """What the denoiser hands to the next layer: its features, and the belief that it gave."""

    features: Any
    extrinsic: Belief


class DenoiserPreprocessing(Preprocessing):
    """It also describes the operator to the denoiser.

    Attributes:
        ratio: measurements per pixel.
        density: under a Fourier mask, the share of each frequency's neighbours that are measured.
        conditions: 1, the logarithm of the ratio, and the unevenness of that density.
        gain: ‖A‖², the energy that an image of unit power has in y.
        size: the root mean square of each image's pixels, as y shows it.
    """

    is_normalised = True

    def __init__(self, model: LinearModel, denoiser: Any) -> None:
        if model.has_likelihood or not model.is_average:
            raise InputError("An ImageDenoiser needs average variances, and no likelihood.")
        if model.y.is_complex():  # `on_real_signals` would hide a convolution in a dense copy
            model = model.in_real_form(model.A.real_form())
        A, y, noise_var = model.A, model.y, model.noise_var
        M, N = A.shape[-2:]
        shape = model.image_shape or denoiser.shape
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
            self.density = sampling_density(A.passband)
            unevenness = float(self.density.std()) / self.ratio
        self.conditions = y.new_tensor([1, math.log(self.ratio / _TYPICAL_RATIO), unevenness])
        self.gain = power(A.norms.detach()).sum(-1).view(-1, 1, 1)
        x_power = (energy(y) + M * noise_var).detach() / self.gain
        self.size = x_power.clamp_min(torch.finfo(y.dtype).tiny).sqrt()
        y = y / self.size
        noise_var = with_rounding(noise_var / self.size**2, y)
        super().__init__(replace(model, A=A, y=y, noise_var=noise_var))

    def start(self) -> Belief:
        """The even grey that fits y best, or black where A does not measure the level."""
        A, y = self.model.A, self.model.y
        ones = y.new_ones(*y.shape[:2], A.shape[-1])
        response = A.forward(ones)
        level = inner(response, y) / (energy(response) + 1e-6 * self.gain)
        return self.with_measured_precision(level * ones)

    def about_x(self, outcome: Outcome) -> Posterior:
        """In the units of x, after one more linear estimate, which makes it fit y."""
        if outcome.memory is None:  # a layer of the user's own has not asked the denoiser
            return outcome.posterior.scaled(self.size)
        features, extrinsic = outcome.memory
        fitted = outcome.linear(extrinsic, self.model.noise_var)
        left = (extrinsic.precision / fitted.precision).detach()
        expected = self.denoiser.error_variance(features, self.conditions, self.sides)
        expected = expected.reshape(fitted.mean.shape).to(self.size.dtype) + _LEAST_VARIANCE
        variance = expected * left * self.size**2
        return Posterior(fitted.mean * self.size, variance, outcome.posterior.support_probability)

    def with_measured_precision(self, mean: Tensor) -> Belief:
        """Equation (1): what the residual holds beyond the noise is the error of `mean`."""
        y = self.model.y
        with torch.no_grad():
            residual = energy(y - self.model.A.forward(mean))
            excess = residual - y.shape[-1] * self.model.noise_var
            excess = excess.maximum(_LEAST_SHARE * residual)
        return Belief(mean, (excess / self.gain + _LEAST_VARIANCE).reciprocal())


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
