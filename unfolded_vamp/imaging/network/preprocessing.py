"""An image problem as the `ImagePrior` takes it: in single precision, with A and x of unit power.

The layers then are orthogonal AMP (Ma and Ping, 2017). The denoiser gives the extrinsic mean m
itself, so it learns to be free of divergence. The error of m is measured from its residual,

    u = (‖y − A m‖² − M σn²) / N.    (1)

That sees only the part of the error that A measures, and none that is below the noise. So the
denoiser adjusts it by two factors, and the variance of m is

    v = a u + b σn².    (2)

The posterior is the product of the belief (m, 1 / v) with the denoiser's input, which step 6 of
the layer divides out again.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cropped, energy, inner, narrowed, power
from unfolded_vamp.imaging import fourier
from unfolded_vamp.imaging.network.levels import mean_level, upright_sign
from unfolded_vamp.imaging.network.linear_step import LEAST_RIDGE, ImagingMatrix
from unfolded_vamp.imaging.network.parts import is_real_image, part_count
from unfolded_vamp.imaging.network.unet import Features
from unfolded_vamp.priors.preprocessing import LinearModel, Outcome, Preprocessing

CONDITIONS = 13  # numbers that describe an operator
_BANDS = (0.0, 0.06, 0.14, 0.3, 1.0)  # in cycles per pixel
_TYPICAL_SHARE = 0.25  # which centres that condition
_LEAST_SHARE = 0.02  # of the residual's power, that counts as the error of x whatever the noise
_LEAST_CONTRAST = 1e-4  # of the level, so that the rounding of an even grey is not an image
_LEAST_VARIANCE = 1e-7  # for images of unit power: 70 dB
_MOST_FACTOR = 8.0  # in logarithm, of a and b in equation (2)
_FIRST_FACTORS = (1.0, 2.0)  # the same for the start, whose error is mostly what A sees best


class ImageMemory(NamedTuple):
    """What the denoiser hands on: the belief that it gave, and what that was made from."""

    extrinsic: Belief
    features: Features
    error_variance: Callable[[], Tensor]  # of each pixel, which most layers do not need


class Fitted(NamedTuple):
    """An estimate, in the units of an `ImagePreprocessing`.

    Attributes:
        extrinsic: the denoiser's mean, before the linear step that makes it fit y.
    """

    x: Tensor
    variance: Tensor
    extrinsic: Tensor


class ImagePreprocessing(Preprocessing):
    """It also describes the operator to the denoiser.

    Args:
        real: whether x is real although y is complex. None leaves that to the data.
        is_equivariant: whether the result follows an offset, a sign and a linear phase of x.

    Attributes:
        level, size: x is level + size times the layers' image. The size has a sign, and is the root
            mean square of x − level, as y shows it.
        count: how many rows of A are not zero.
        frame: the part of the image that is x, where the scene goes on past it.
        density: for a circular convolution, the share of each frequency's neighbours it passes.
    """

    is_normalised = True

    def __init__(
        self,
        model: LinearModel,
        shape: tuple[int, ...] | None,
        real: bool | None,
        is_equivariant: bool = False,
    ) -> None:
        if model.has_likelihood or not model.is_average:
            raise InputError("An ImagePrior needs average variances, and no likelihood.")
        N = model.A.shape[-1]
        if shape is None or math.prod(shape) != N or len(shape) < 2:
            raise InputError(
                f"The prior needs the shape of an image of {N:,} pixels, and has {shape}: "
                "pass shape=(rows, columns) to recover or to the prior."
            )
        shape = (1, *shape)[-3:]
        self.frame: tuple[slice, ...] = ()
        if (scene := model.A.wider_scene) is not None:
            model = replace(model, A=scene.matrix)
            shape = (shape[0], *scene.sides)
            self.frame = scene.frame
        if model.y.is_complex():
            if real is None and not model.A.real_domain:
                real = is_real_image(model.A, model.y, shape)
            if real or model.A.real_domain:
                model = model.in_real_form(model.A.real_form())

        self._matrix = model.A
        self.A = A = ImagingMatrix(model.A, shape)
        self.count = A.measured.sum(-1, keepdim=True)
        y = model.y * A.measured
        self.is_equivariant = is_equivariant
        self.level = y.real.new_zeros(*y.shape[:2], 1)
        is_centred = is_equivariant and not y.is_complex()
        if is_centred:
            ones = torch.ones_like(A.probe, dtype=model.A.dtype)
            of_grey = model.A.forward(ones).to(y.dtype)
            self.level = mean_level(of_grey, y, A.gain**2 * A.shape[-1]).detach()
            y = y - self.level * of_grey
        x_power = (energy(y) + self.count * model.noise_var).detach() / A.gain**2 / A.shape[-1]
        x_power = x_power + (_LEAST_CONTRAST * self.level) ** 2
        self.size = x_power.clamp_min(torch.finfo(x_power.dtype).tiny ** 0.5).sqrt()
        if is_centred:
            with torch.no_grad():
                self.size *= upright_sign(
                    A, narrowed(y / (self.size * A.gain)), narrowed(of_grey / A.gain)
                )
        self.y_unit = self.size * A.gain
        noise_var = (model.noise_var / self.y_unit**2).float()
        super().__init__(replace(model, A=A, y=narrowed(y / self.y_unit), noise_var=noise_var))
        self.density = None if A.passband is None else fourier.sampling_density(A.passband)
        self._conditions = self._described()

    @property
    def noise_in_y(self) -> Tensor:
        """The variance of the noise, in the user's units."""
        return self.model.noise_var * self.y_unit**2 * (1 + self.model.is_real_form)

    def unscaled(self) -> LinearModel:
        """The problem about x − level, with A and y in the user's units."""
        y, noise_var = self.model.y * self.y_unit, self.model.noise_var * self.y_unit**2
        return replace(self.model, A=self._matrix, y=y, noise_var=noise_var)

    def start(self) -> Belief:
        """The even grey that fits y best. A complex image has no one phase, and starts at black."""
        y = self.model.y
        mean = y.new_zeros(*y.shape[:2], self.A.shape[-1])
        if not (y.is_complex() or self.is_equivariant):  # or else y has lost that grey
            response = self.A.forward(torch.ones_like(mean[:, :1]))
            mean = mean + inner(response, y) / (energy(response) + 1e-6 * self.A.shape[-1])
        return self.extrinsic(mean, self.model.noise_var.new_tensor(_FIRST_FACTORS))

    def extrinsic(self, mean: Tensor, log_factors: Tensor) -> Belief:
        """Equations (1) and (2), where the last axis of `log_factors` has ln a and ln b."""
        noise_var = self.model.noise_var
        with torch.no_grad():
            residual = energy(self.model.y - self.A.forward(mean))
            excess = (residual - self.count * noise_var).maximum(_LEAST_SHARE * residual)
        a, b = (_MOST_FACTOR * (log_factors / _MOST_FACTOR).tanh()).exp().split(1, -1)
        variance = a * excess / self.A.shape[-1] + b * noise_var + _LEAST_VARIANCE
        return Belief(mean, variance.reciprocal())

    def correction(self, step: Tensor) -> Tensor:
        """The step without its bias. Its filter is the density compensation of MRI."""
        if self.density is None:
            return step / self.A.share
        return self.A.filtered(step, self.density.reciprocal())

    def conditions_under(self, precision: Tensor) -> Tensor:
        """The operator's, and the logarithm of the ridge, as (K, S, CONDITIONS + 1)."""
        ridge = self.model.noise_var * precision.detach() + 100 * LEAST_RIDGE
        of_operator = self._conditions.expand(*ridge.shape[:2], -1)
        return torch.cat([of_operator, ridge.log() / 2 + 1], -1)

    def fitted(self, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """The mean and the variance after one more linear estimate, which makes the mean fit y."""
        if outcome.memory is None:  # a layer of the user's own has not asked the denoiser
            return outcome.posterior[:2]
        mean = outcome.linear(outcome.memory.extrinsic, self.model.noise_var).mean
        channels, rows, columns = self.A.image_shape
        variance = outcome.memory.error_variance()[..., :rows, :columns]
        variance = variance.reshape(*mean.shape[:2], -1, rows, columns) + _LEAST_VARIANCE
        return mean, variance.expand(-1, -1, channels, -1, -1).flatten(2)

    def about_x(self, outcome: Outcome) -> Posterior:
        return self.in_units_of_x(*self.fitted(outcome))

    def in_units_of_x(self, mean: Tensor, variance: Tensor) -> Posterior:
        """For the part of the scene that was asked for."""
        mean, variance = (
            cropped(self.A.images(x), self.frame).flatten(2) for x in (mean, variance)
        )
        mean = self.level + self.size * mean
        return Posterior(mean, variance * self.size**2, torch.ones_like(variance))

    def with_noise(self, noise_var: Tensor) -> "ImagePreprocessing":
        """The same under another noise, in the units of `self.model.y`."""
        other = copy.copy(self)
        other.model = replace(self.model, noise_var=noise_var)
        return other

    def of_image(self, x: Tensor) -> "ImagePreprocessing":
        """The problem that the same instrument makes of other images, in the layers' units."""
        y = self.A.forward(x) + self.model.noise_var.sqrt() * self.A.unit_noise(seed=3)
        other = copy.copy(self)
        other.model = replace(self.model, y=y)
        return other

    def _described(self) -> Tensor:
        """What a typical linear step recovers of a random image, as (K, 1, CONDITIONS)."""
        A = self.A
        share = A.share
        shares = A.response_to_probe(A.passed).mean(2) - share[..., None]
        down, along = fourier.frequencies(shares)
        radius = fourier.radii(shares)
        rings = [(radius >= low) & (radius < high) for low, high in pairwise(_BANDS)]
        direction = 2 * down.atan2(along)
        weights = [ring / ring.sum().clamp_min(1) for ring in rings]
        weights += [2 * each / radius.numel() for each in (direction.cos(), direction.sin())]
        by_frequency = 2 * (shares.flatten(2) @ torch.stack(weights).flatten(1).T.to(shares))

        # Missing pixels keep the probe in its place, and a random matrix scatters it.
        in_place = (power(A.passed) * power(A.probe)).mean(-1, keepdim=True)
        passed_power = power(A.passed).mean(-1, keepdim=True)
        locality = (in_place / passed_power.clamp_min(1e-6) - 1) / (1 if A.dtype.is_complex else 2)
        softness = 2 * (1 - passed_power / share)  # 0 where each direction is all seen or unseen
        unevenness = 0.0 if self.density is None else float(self.density.std(correction=0))
        parts = part_count(A.image_shape[0], A.dtype.is_complex)
        kinds = share.new_tensor([parts == 2, parts == 3, self.density is not None])
        described = [(share / _TYPICAL_SHARE).log(), by_frequency, locality, softness]
        described += [unevenness / share, kinds.expand(len(share), 1, -1)]
        return torch.cat(described, -1)
