"""Any image denoiser as a prior, as in denoising VAMP (Schniter, Rangan and Fletcher, 2016)."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import all_finite, check_image_shape
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import energy, outlasting
from unfolded_vamp.imaging.extension import ImageExtension
from unfolded_vamp.linalg.krylov import truncated
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.priors.base import Prior, changed
from unfolded_vamp.priors.network_prior import NonSeparablePrior
from unfolded_vamp.recovery.extension import PriorExtension
from unfolded_vamp.recovery.problem import LEAST_NOISE, Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver, Solvers
from unfolded_vamp.recovery.solvers.em_vamp import Parameters, Schedule, iterate

_STEP = 0.1  # of σ. It is large enough to rise above the tolerance of an iterative denoiser
_LEAST_STEP = 100  # times the rounding of the largest pixel
_LEAST_SQUARES_STEPS = 10  # of conjugate gradients, so few that they regularise it
_ROUGHER = 10.0  # times the energy of that image's differences, where an estimate has diverged
_FARTHER = 2.0  # times the variance of x that y shows. A sound estimate adds less than all of it
_SCHEDULE = Schedule(d=0.5)  # imaging operators are far from random, and make the estimates swing


class PlugAndPlay(ImageExtension, PriorExtension, NonSeparablePrior, nn.Module):
    """The denoiser's output is the posterior mean, and σ² times its divergence is the variance.

    That divergence is the Onsager term. One random probe measures it (Ramani, Blu and Unser, 2008),
    so each iteration denoises two images for each signal, or four for a complex one.

    Args:
        denoiser: `denoiser(images, sigma)` takes a tensor (B, C, H, W) and the standard deviation
            of its white noise, both in the units of x, and returns a tensor or array of that shape.
            The images have the dtype of a module's weights, or else float32. `sigma` is a float,
            or a scalar tensor while training.
        shape: of one image, (H, W) or (C, H, W). `recover` takes it from its own `shape` or from A.
    """

    def __init__(self, denoiser: Callable[..., Any], shape: Sequence[int] | None = None) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type):
            raise InputTypeError("denoiser must be a function or module: denoiser(images, sigma).")
        self.denoiser = denoiser
        self.shape = None if shape is None else check_image_shape(shape)

    def solvers(self) -> Solvers:
        return [(DenoisingVamp(), Flag.UNSOLVED)]

    def for_shape(self, shape: tuple[int, ...]) -> Self:
        """Its own shape stays, unless that is too small for a scene that goes past the frame."""
        if self.shape is not None and (len(shape) < 2 or math.prod(self.shape) >= math.prod(shape)):
            return self
        return changed(self, shape=check_image_shape(shape))

    def moments(self) -> tuple[float, float]:
        """Of grey levels from 0 to 1, where a network starts. `recover` starts from y instead."""
        return 1 / 2, 1 / 12

    def posterior(self, belief: Belief) -> Posterior:
        r = belief.mean
        noise_var = belief.precision.reciprocal().mean(-1).expand(r.shape[:-1])
        signals = r.reshape(-1, 1, r.shape[-1])
        parts = torch.cat([signals.real, signals.imag], 1) if r.is_complex() else signals
        sigmas = (noise_var.flatten() / parts.shape[1]).sqrt()
        pairs = [self._with_divergence(*each) for each in zip(parts, sigmas, strict=True)]
        denoised, divergence = map(torch.stack, zip(*pairs, strict=True))
        mean = torch.complex(*denoised.unbind(1)) if r.is_complex() else denoised
        variance = (noise_var * divergence.view_as(noise_var))[..., None].expand(r.shape)
        return Posterior(mean.reshape(r.shape), variance, torch.ones_like(variance))

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        """The denoiser keeps its precision, since double would only make it slower."""
        if not isinstance(self.denoiser, nn.Module):
            return self
        with outlasting():
            return copy.deepcopy(self).to(device).eval()

    def summary(self) -> str:
        return f"PlugAndPlay({getattr(self.denoiser, '__name__', type(self.denoiser).__name__)})"

    def _with_divergence(self, images: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """For flattened images of one noise level. The divergence is the mean of ∂x̂ / ∂r."""
        weights = (each for each in self.parameters() if each.is_floating_point())
        dtype = next(weights, torch.empty(0, dtype=torch.float32)).dtype
        rounding = torch.finfo(dtype).eps * images.detach().abs().max()
        step = (_STEP * sigma).maximum(_LEAST_STEP * rounding)
        probe = signs(len(images), images.shape[1], images.dtype, images.device)[0]
        both = torch.cat([images, images + step * probe])
        mean, moved = self._denoised(both.to(dtype), sigma).to(images).chunk(2)
        divergence = (probe * (moved - mean)).mean() / step
        return mean, divergence.clamp_min(1 / images.numel())  # one degree of freedom

    def _denoised(self, flat: Tensor, sigma: Tensor) -> Tensor:
        if self.shape is None or math.prod(self.shape) != flat.shape[1]:
            raise InputError(
                f"PlugAndPlay needs the shape of an image of {flat.shape[1]:,} pixels, and has "
                f"{self.shape}: pass shape=(rows, columns), or (channels, rows, columns)."
            )
        shape = (len(flat), *(1, *self.shape)[-3:])
        with outlasting(), _unfoldable(self):  # some denoisers use autograd
            images = flat.reshape(shape).clone()
            found = self.denoiser(images, sigma if sigma.requires_grad else float(sigma))
        if tuple(getattr(found, "shape", ())) != shape:
            raise InputError(
                f"The denoiser must return its images in their shape {shape}, and returned "
                f"{getattr(found, 'shape', type(found).__name__)}."
            )
        denoised = found if isinstance(found, Tensor) else torch.tensor(found.copy())
        if all_finite(flat) and not all_finite(denoised):
            raise InputError(
                f"The denoiser gives NaN or infinity at sigma = {sigma.item():.3g}: check the "
                "range of pixels and of sigma that it expects."
            )
        return denoised.flatten(1)


@contextmanager
def _unfoldable(denoiser: nn.Module) -> Iterator[None]:
    """Let one call of a denoiser be one step of a graph, whatever it does with autograd itself.

    A gradient-step denoiser, such as DeepInverse's GSDRUNet, frees its graph while its attribute
    `detach` is set. An iterative one, such as TGV, starts from its last result, whose graph an
    earlier backward pass has freed.
    """
    modules = list(denoiser.modules())
    detaching = [each for each in modules if vars(each).get("detach") is True]
    for module in detaching if torch.is_grad_enabled() else ():
        vars(module)["detach"] = False
    try:
        yield
    finally:
        for module in detaching:
            vars(module)["detach"] = True
        for state in map(vars, modules):
            tensors = {name: each for name, each in state.items() if isinstance(each, Tensor)}
            state.update({name: each.detach() for name, each in tensors.items() if each.grad_fn})


class DenoisingVamp(Solver):
    """Each image starts from the uniform grey that fits y best.

    One that diverges ends at least squares instead, and keeps its warning.
    """

    name = "denoiser"

    def chunk_size(self, problem: Problem) -> int:
        return 1

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        assert problem.settings.prior is not None
        y = problem.y
        total = problem.column_energies.sum()
        uniform = problem.A.forward(y.new_ones(1, 1, problem.N))
        # One pixel's energy regularises it, and leaves the level at 0 where A does not measure it.
        level = (uniform.conj() * y).sum() / (energy(uniform).sum() + total / problem.N)
        left = energy(y - level * uniform) + LEAST_NOISE * energy(y)
        prior = _Started(problem.settings.prior, level, left.sum() / total)
        solution = iterate(problem, Parameters(Scaled(problem, prior), prior), _SCHEDULE)[0]
        if solution.has(Flag.FAILED).any():
            gradient = problem.A.adjoint(y - level * uniform)
            plain = level + truncated(problem.A.normal, gradient, _LEAST_SQUARES_STEPS)[0]
            is_smooth = energy(solution.mean.diff()) <= _ROUGHER * energy(plain.diff())
            is_near = energy(solution.mean - plain) <= _FARTHER * problem.N * prior.variance
            if not (is_smooth and is_near):
                solution.mean = plain
                solution.variance = prior.variance.expand_as(solution.variance).clone()
        yield solution


@dataclass(frozen=True)
class _Started(Prior):
    """A denoiser, with the mean and the variance that it does not know itself."""

    denoiser: Prior
    mean: Tensor
    variance: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance

    def posterior(self, belief: Belief) -> Posterior:
        return self.denoiser.posterior(belief)
