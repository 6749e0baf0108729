"""A batch of measurements and its physics, as DeepInverse has them, as flat linear problems.

A physics there may hold a mask or a filter for each image, may be a stack of several, and stores a
complex image as two channels. Nothing here imports DeepInverse.
"""

import copy
import math
import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vamp.core.errors import InputError, InputTypeError, RecoveryWarning
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.checked import TOLERANCE
from unfolded_vamp.operators.foreign import check_sensor, is_physics

Parts = list[Tensor]  # the measurements of each physics of a stack


class Part(NamedTuple):
    """The images of a batch that share an operator, with y (S, M) and noise_var (S, 1) or None."""

    A: "FlatPhysics"
    y: Tensor
    noise_var: Tensor | None


def flat_problems(physics: Any, y: Any, noise_var: float | None) -> list[Part]:
    """One for the whole batch, or one for each image if their operators differ."""
    if not is_physics(physics):
        raise InputTypeError(
            "physics must be linear, with the methods A and A_adjoint. For a matrix or an "
            'Operator, call recover(A, y, model=load_pretrained("images")).'
        )
    measured = _parts(y)
    pack: Callable[[Parts], Any] = (lambda parts: parts[0]) if isinstance(y, Tensor) else type(y)
    whole = _Products(physics, pack)
    images = _back_projection(whole, measured)
    count = len(images)
    probe = gaussian(1, images[0].numel(), images.dtype, images.device).view_as(images[:1])
    with torch.no_grad():
        of_probe = whole.forward(probe.expand_as(images).contiguous())
    shapes = [[tuple(part.shape) for part in parts] for parts in (measured, of_probe)]
    if shapes[0] != shapes[1]:
        found, expected = (", ".join(map(str, each)) for each in shapes)
        raise InputError(f"y has the shape {found}, and the physics gives {expected}.")

    check_sensor(physics, measured)
    variances = _noise_variances(physics, len(measured), count, noise_var)
    is_even = variances is None or bool(
        (variances * variances[:1, :1] == variances[:1] * variances[:, :1]).all()
    )
    is_shared = is_even and all(_gives(whole, probe, of_probe, k) for k in range(count))
    problems = []
    for rows in [slice(None)] if is_shared else [slice(k, k + 1) for k in range(count)]:
        products = whole if is_shared else _of_one_image(whole, rows.start, probe, of_probe)
        levels = None if variances is None else variances[rows]
        weights = [1.0] * len(measured) if levels is None else _weights(levels[0])
        A = FlatPhysics(products, probe, weights)
        noise = None if levels is None else levels.amin(1, keepdim=True) * (1 + A.is_paired)
        problems.append(Part(A, A.flat_y([part[rows] for part in measured]), noise))
    return problems


class _Products(NamedTuple):
    """A physics on batches of images, whose measurements are always a list.

    Attributes:
        place, size: for a physics that takes only a batch of this size, the image that is meant.
    """

    physics: Any
    pack: Callable[[Parts], Any]
    place: int = 0
    size: int | None = None

    def forward(self, images: Tensor) -> Parts:
        if self.size is None:
            return _parts(self.physics.A(images))
        each = [_parts(self.physics.A(self._as_batch(image))) for image in images]
        return [
            torch.stack([part[self.place] for part in parts]) for parts in zip(*each, strict=True)
        ]

    def adjoint(self, parts: Parts) -> Tensor:
        if self.size is None:
            return self.physics.A_adjoint(self.pack(parts))
        batches = (self.pack(list(map(self._as_batch, one))) for one in zip(*parts, strict=True))
        return torch.stack([self.physics.A_adjoint(batch)[self.place] for batch in batches])

    def _as_batch(self, values: Tensor) -> Tensor:
        return values.expand(self.size or 1, *values.shape).contiguous()


class FlatPhysics(Operator):
    """The operator of one image. Weights bring the parts of a stack to one level of noise.

    Attributes:
        is_paired: whether two channels stand for one complex one, in x and in y.
    """

    image_shape: tuple[int, ...]

    def __init__(self, products: _Products, probe: Tensor, weights: list[float]) -> None:
        self.products = products
        self.weights = weights
        self.native = probe.dtype
        self.device = probe.device
        self.layout = tuple(probe.shape[1:])
        with torch.no_grad():
            parts = products.forward(probe)
            self.is_paired = _is_complex_linear(products, probe, parts)
            self.has_adjoint = _has_adjoint(products, probe, parts)
        self.kinds = [part.dtype for part in parts]
        self.layouts = [tuple(part.shape[1:]) for part in parts]
        self.sizes = [math.prod(layout) // (1 + self.is_paired) for layout in self.layouts]
        self.image_shape = self.layout[self.is_paired :]
        self.measured_shape = self.layouts[0][self.is_paired :] if len(parts) == 1 else None
        super().__init__((sum(self.sizes), math.prod(self.image_shape)))

    def forward(self, x: Tensor) -> Tensor:
        return self.flat_y(self.products.forward(self.images(x))).reshape(*x.shape[:-1], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        pieces = zip(y.split(self.sizes, -1), self.weights, self.layouts, self.kinds, strict=True)
        parts = [self._laid_out(weight * each, *form) for each, weight, *form in pieces]
        if self.has_adjoint:
            images = self.products.adjoint(parts)
        else:
            images = _by_gradient(self.products, parts, self.layout, self.native)
        return self._flat(images).reshape(*y.shape[:-1], -1)

    def images(self, x: Tensor) -> Tensor:
        """From flat images to a batch in the layout of the physics."""
        return self._laid_out(x, self.layout, self.native)

    def flat_y(self, parts: Parts) -> Tensor:
        pairs = zip(parts, self.weights, strict=True)
        return torch.cat([weight * self._flat(part) for part, weight in pairs], -1)

    def _flat(self, batch: Tensor) -> Tensor:
        return (torch.complex(*batch.unbind(1)) if self.is_paired else batch).flatten(1)

    def _laid_out(self, flat: Tensor, layout: Any, dtype: Any) -> Tensor:
        rows = flat.reshape(-1, flat.shape[-1])
        if self.is_paired:
            rows = torch.stack([rows.real, rows.imag if rows.is_complex() else 0 * rows], 1)
        elif rows.is_complex() and not dtype.is_complex:
            rows = rows.real
        return rows.reshape(-1, *layout).to(dtype)


def _parts(y: Any) -> Parts:
    parts = [y] if isinstance(y, Tensor) else list(y) if hasattr(y, "__getitem__") else []
    if not parts or not all(isinstance(part, Tensor) and part.dim() > 1 for part in parts):
        raise InputTypeError("y must be a batch of measurements, as the physics gives them.")
    return parts


@torch.no_grad()
def _back_projection(products: _Products, measured: Parts) -> Tensor:
    shapes = ", ".join(str(tuple(part.shape)) for part in measured)
    try:
        images = products.adjoint(measured)
    except Exception as error:  # the user's own code, so it may be of any kind
        raise InputError(
            f"The physics cannot take y of the shape {shapes}: check that it made this y. Its "
            f"A_adjoint raised {type(error).__name__}: {error}"
        ) from error
    if images.dim() != 4 or len(images) != len(measured[0]):
        raise InputError(
            f"For y of the shape {shapes}, the physics has images of the shape "
            f"{tuple(images.shape)}: they must be (batch, channels, rows, columns)."
        )
    return images


def _agree(ours: Parts, theirs: Parts) -> bool:
    pairs = zip(ours, theirs, strict=True)
    return all(a.shape == b.shape and (a - b).norm() <= TOLERANCE * b.norm() for a, b in pairs)


@torch.no_grad()
def _gives(products: _Products, probe: Tensor, expected: Parts, place: int) -> bool:
    """Whether it measures one image as the whole physics does at this place of its batch."""
    try:
        return _agree(products.forward(probe), [part[place, None] for part in expected])
    except Exception:  # whatever the reason, the whole batch does work
        return False


def _of_one_image(whole: _Products, place: int, probe: Tensor, expected: Parts) -> _Products:
    """A copy of the physics with this image's own mask or filter, if that can be made."""
    count = len(expected[0])
    physics = whole.physics
    if isinstance(physics, nn.Module):
        held = chain(physics.parameters(), physics.buffers())
        is_each = {id(each): each for each in held if each.dim() > 2 and len(each) == count}
        rows = {key: each.detach()[place, None] for key, each in is_each.items()}
        try:  # `deepcopy` takes from its memo what it has there
            one = whole._replace(physics=copy.deepcopy(physics, rows))
        except Exception:  # the user's own code, so it may be of any kind
            one = whole
        if _gives(one, probe, expected, place):
            return one
    return whole._replace(place=place, size=count)


def _is_complex_linear(products: _Products, probe: Tensor, parts: Parts) -> bool:
    """Whether multiplying x by i, in two channels, does the same to y."""
    if any(each.shape[1] != 2 or each.is_complex() for each in (probe, *parts)):
        return False

    def turned(pairs: Tensor) -> Tensor:
        return torch.stack([-pairs[:, 1], pairs[:, 0]], 1)

    return _agree(products.forward(turned(probe)), [turned(part) for part in parts])


def _has_adjoint(products: _Products, probe: Tensor, parts: Parts) -> bool:
    """Some physics give only a rough one. If autograd can give the true one, that is used."""
    forth = sum(float(part.abs().square().sum()) for part in parts)
    back = float((probe.conj() * products.adjoint(parts)).real.sum())
    noise = [gaussian(1, p.numel(), p.dtype, p.device, seed=1).view_as(p) for p in parts]
    by_forward = sum(float((n.conj() * p).real.sum()) for n, p in zip(noise, parts, strict=True))
    by_adjoint = float((products.adjoint(noise).conj() * probe).real.sum())
    slack = TOLERANCE / 3  # which leaves room for the dot test's own probes
    if abs(back - forth) <= slack * forth and abs(by_forward - by_adjoint) <= slack * forth**0.5:
        return True
    try:
        _by_gradient(products, parts, probe.shape[1:], probe.dtype)
    except Exception:  # then the dot test names the fault
        return True
    warnings.warn(
        "The physics' A_adjoint is not the adjoint of its A, so the gradient of A takes its place.",
        RecoveryWarning,
        stacklevel=2,
    )
    return False


def _by_gradient(products: _Products, parts: Parts, layout: Any, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(len(parts[0]), *layout, dtype=dtype, device=parts[0].device)
        measured = products.forward(x.requires_grad_())
        return torch.autograd.grad(measured, x, [part.detach().clone() for part in parts])[0]


def _noise_variances(physics: Any, parts: int, count: int, given: float | None) -> Tensor | None:
    """For each image and each part of a stack; or None unless all of them state a Gaussian one."""
    if given is not None:
        return torch.full((count, parts), given, dtype=torch.float64)
    stack = getattr(physics, "physics_list", ()) if parts > 1 else [physics]
    models = [getattr(each, "noise_model", None) for each in stack]
    if len(models) != parts or any(type(each).__name__ != "GaussianNoise" for each in models):
        return None
    sigmas = [
        torch.as_tensor(getattr(each, "sigma", 0)).detach().cpu().flatten() for each in models
    ]
    if any(len(sigma) not in (1, count) or not (sigma > 0).all() for sigma in sigmas):
        return None
    return torch.stack([sigma.double().expand(count) for sigma in sigmas], 1).square()


def _weights(variances: Tensor) -> list[float]:
    return (variances.min() / variances).nan_to_num(1).sqrt().tolist()
