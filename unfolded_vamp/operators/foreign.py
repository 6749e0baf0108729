"""Operators of other libraries: SciPy's `LinearOperator` protocol, and DeepInverse's physics."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import check_count, check_each
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import CPU, Operator, operand

_SENSED_SIZES = (1.0, 1e6)  # of y, since a sensor may saturate anywhere


class Foreign(Operator):
    """Anything with a `shape`, a `matvec` and an `rmatvec` on NumPy arrays, as in PyLops."""

    _real_domain = False  # whether it is meant for a real x, and may refuse a complex dtype

    def __init__(self, source: Any) -> None:
        super().__init__(source.shape)
        self.source = source
        # Some operators allocate their result like their input, and would drop an imaginary part.
        is_complex = np.dtype(getattr(source, "dtype", None)).kind == "c"
        self.dtype = torch.complex128 if is_complex else torch.float64
        self._takes_matrices: dict[str, bool] = {}
        if is_complex:
            with suppress(Exception):  # whatever fails here, the dot test names it
                self._real_domain = not np.any(source.rmatvec(self._probes(self.shape[0])[0]).imag)

    def forward(self, x: Tensor) -> Tensor:
        real = torch.float64 if self._real_domain else self.dtype
        return self._multiply("mat", operand("x", x, self.shape[1], real))

    def adjoint(self, y: Tensor) -> Tensor:
        if not hasattr(self.source, "rmatvec"):
            raise NotImplementedError
        return self._multiply("rmat", operand("y", y, self.shape[0], self.dtype))

    def _multiply(self, prefix: str, values: Tensor) -> Tensor:
        vectors = values.detach().reshape(-1, values.shape[-1]).numpy(force=True)
        if len(vectors) > 1 and self._can_batch(prefix, vectors.shape[1]):
            result = getattr(self.source, f"{prefix}mat")(vectors.T.copy()).T
        else:
            result = self._one_by_one(prefix, vectors)
        product = as_tensor("The operator's product", result)
        return product.to(values.device).reshape(*values.shape[:-1], -1)

    def _one_by_one(self, prefix: str, vectors: np.ndarray) -> np.ndarray:
        multiply = getattr(self.source, f"{prefix}vec")
        # Copies both ways, since an operator may work in place or reuse its output.
        return np.stack([np.array(multiply(vector.copy())).ravel() for vector in vectors])

    def _probes(self, size: int) -> np.ndarray:
        return gaussian(2, size, self.dtype, self.device)[0].numpy()

    def _can_batch(self, prefix: str, size: int) -> bool:
        """SciPy's own `matmat` hands `matvec` columns (N, 1), which many functions misread."""
        if prefix not in self._takes_matrices:
            vectors = self._probes(size)
            vectors = vectors.real if self._real_domain and prefix == "mat" else vectors
            expected = self._one_by_one(prefix, vectors)
            try:
                found = getattr(self.source, f"{prefix}mat")(vectors.T.copy()).T
                agrees = np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)
            except Exception:  # whatever the reason, single vectors do work
                agrees = False
            self._takes_matrices[prefix] = bool(agrees)
        return self._takes_matrices[prefix]


class Physics(Operator):
    """A linear physics of DeepInverse, which acts on batches of images, with x and y flattened.

    Args:
        image_shape: of one image, such as (channels, rows, columns).
    """

    image_shape: tuple[int, ...]
    measured_shape: tuple[int, ...]

    def __init__(self, source: Any, image_shape: Any) -> None:
        if image_shape is None:
            raise InputError(
                "This physics does not know the shape of an image: pass "
                "as_operator(physics, shape=(channels, rows, columns))."
            )
        check_each("shape", image_shape, check_count)
        self.source = source
        self.image_shape = tuple(image_shape)
        tensors = (
            chain(source.parameters(), source.buffers()) if isinstance(source, nn.Module) else []
        )
        held = [each for each in tensors if each.dim()]
        self.device = held[0].device if held else CPU
        self.measured_shape = self._measured_shape()
        super().__init__((math.prod(self.measured_shape), math.prod(self.image_shape)))

    def forward(self, x: Tensor) -> Tensor:
        return _flat(self.source.A, operand("x", x, self.shape[1], torch.float32), self.image_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], torch.float32)
        return _flat(self.source.A_adjoint, y, self.measured_shape)

    def _measured_shape(self) -> tuple[int, ...]:
        """From one image of zeros, in whichever dtype the physics takes."""
        failures = []
        for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            try:
                y = self.source.A(
                    torch.zeros(1, *self.image_shape, dtype=dtype, device=self.device)
                )
            except Exception as error:  # the user's own code, so it may be of any kind
                failures.append(error)
                continue
            if not isinstance(y, Tensor) or len(y) != 1:
                raise InputError(
                    "The physics must give one tensor for one image. If it holds a mask or a "
                    "filter for each image, pass a list with one operator for each."
                )
            check_sensor(self.source, [y])
            return tuple(y.shape[1:])
        raise InputError(
            f"The physics cannot measure an image of the shape {self.image_shape}: check shape=, "
            f"which has no batch axis. It raised {type(failures[0]).__name__}: {failures[0]}"
        ) from failures[0]


def is_physics(A: Any) -> bool:
    return callable(getattr(A, "A_adjoint", None)) and callable(getattr(A, "A", None))


def check_sensor(physics: Any, measurements: Sequence[Tensor]) -> None:
    """Raise if the physics, or one of its stack, puts a sensor after A that changes y."""
    stack = getattr(physics, "physics_list", ()) if len(measurements) > 1 else [physics]
    for each, like in zip(stack, measurements, strict=False):
        if not callable(sensor := getattr(each, "sensor_model", None)):
            continue
        probe = gaussian(1, like.numel(), like.dtype, like.device).view_as(like)
        if not all(torch.equal(sensor(size * probe), size * probe) for size in _SENSED_SIZES):
            raise InputError(
                "The physics has a sensor_model that changes y, and only a linear A can be "
                "inverted. Undo the sensor in y and leave it out, and leave out any saturated "
                "entries, as with recover(observed=...)."
            )


def _flat(product: Callable[[Tensor], Tensor], values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return product(values.reshape(-1, *shape)).reshape(*values.shape[:-1], -1)
