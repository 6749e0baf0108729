"""How an application, such as imaging/, takes part in `recover` without being imported by it.

A `basis`, a `prior` or a model's prior derives from a class here, and brings the rest along.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree

FIRST_OWN_FLAG = 2**40  # well above those of solution.py


class Extension:
    """A basis or a prior with solvers and checks of its own.

    Attributes:
        advice: for each flag that it may raise, the cause and the remedy in words. Flags of its own
            are multiples of `FIRST_OWN_FLAG`, and mean that the signal has failed.
    """

    advice: ClassVar[Mapping[int, tuple[str, str]]] = {}

    def solvers(self) -> Sequence[tuple[Any, Any]]:
        """Its solvers with the flags that call for each, or nothing for those of policy.py."""
        return ()

    def fitting_operator(self, A: Operator, y: Tensor, measured: Any) -> tuple[Operator, int]:
        """The operator to solve with, and flags for all signals if y (…, M) contradicts A."""
        return A, 0

    def measurement_model(self, A: Matrix, y: Tensor, measured: Any) -> Any:
        """The user's `MeasurementModel`, with what A and y (K, S, M) add.

        With a model, only its own prior is asked.
        """
        return measured

    def check_result(self, solution: Any, result: "Result") -> None:
        """Flag in the `Solution` whatever is wrong with the result."""

    def refined(self, solution: Any, result: "Result", variance: Tensor) -> tuple[Tensor, Tensor]:
        """x and its variance as the user gets them, given the solver's."""
        return result.x, variance


class Result(NamedTuple):
    """What `recover` has found, before it is cut to the user's frame.

    Attributes:
        x: the estimates (K · S, N), also where the solvers worked on coefficients.
        A: which measures x.
        y: of the shape (K, S, M).
        shape: that of one x before it is flattened, if it is known.
        operator: A as the user gave it.
        measured: the `MeasurementModel`.
        is_trained: whether x is that of a network.
    """

    x: Tensor
    A: Matrix
    y: Tensor
    shape: tuple[int, ...] | None
    operator: Operator
    measured: Any
    is_trained: bool


class PriorExtension(Extension):
    """A prior with which `recover` iterates, without a network."""

    def for_shape(self, shape: tuple[int, ...]) -> Any:
        """The prior for signals that have this shape before they are flattened."""
        return self


class ModelExtension(Extension, ABC):
    """The prior of a network that estimates the noise and checks its residual in its own way.

    Attributes:
        single_products: whether A may multiply in single precision, whatever that of y.
    """

    single_products = False

    @abstractmethod
    def signals_at_once(self, M: int, N: int) -> int: ...

    @abstractmethod
    def recovered(self, model: Any, problem: Any) -> Any:
        """The network's `Solution` of a `Problem` on one matrix, with its flags."""


class Basis(Operator, Extension):
    """An N x N operator from coefficients to a flattened image.

    Attributes:
        sides: the image's shape. The coefficients are arranged in the same shape.
        shifts: circular shifts of the image under which the basis suits it as well.
    """

    sides: tuple[int, ...]
    shifts: tuple[tuple[int, ...], ...] = ()

    @property
    @abstractmethod
    def bands(self) -> Tensor:
        """For each coefficient, the number of its subband. The coarsest has 0."""

    @abstractmethod
    def variance(self, variance: Tensor) -> Tensor:
        """Each pixel's variance, given those of uncorrelated coefficients."""

    @abstractmethod
    def resized(self, shape: Sequence[int]) -> "Basis":
        """The same kind of basis for another shape."""

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        transform = super().checked(dtype, device)
        if isinstance(transform, MatrixFree):
            transform.has_basis = True
        return transform

    def mixture(self, mean_square: float, bands: Bands, joint: bool) -> Any:
        """A `GroupedMixture` that knows more of the coefficients than their subbands, or None."""
        return None

    def analyse(self, x: Tensor) -> Tensor:
        """The coefficients of a flattened image."""
        return self.adjoint(x)

    def dual(self, coefficients: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        return self.forward(coefficients)

    def rolled(self, images: Tensor, shift: tuple[int, ...], sign: int = 1) -> Tensor:
        """Flattened images, shifted circularly."""
        axes = tuple(range(-len(self.sides), 0))
        rolled = images.unflatten(-1, self.sides).roll([sign * each for each in shift], axes)
        return rolled.flatten(axes[0])

    def context(self, squares: Tensor) -> Tensor | None:
        """For each coefficient, the mean square of those that tend to be large when it is."""
        return None


def check_basis(basis: Any, N: int) -> None:
    """Raise unless `basis` is one, for the N columns of A."""
    if not isinstance(basis, Basis):
        raise InputTypeError(
            "basis must be a Wavelet or a DCT, such as Wavelet((128, 128), 'db2')."
        )
    if basis.shape[0] != N:
        raise InputError(
            f"The basis has the shape {basis.sides}, which is {basis.shape[0]:,} pixels, and A has "
            f"{N:,} columns: A must act on the flattened image."
        )
