"""Matrices from two functions: ours as they are, and a user's after checks.

The checks are the dot test, and a search for the dtype that the user's products need.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_shape
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import widened
from unfolded_vamp.linalg.probes import LinearMap, gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree

TOLERANCE = 1e-3  # far above the rounding of single precision, and far below any slip in a formula
_PAIRS = 3  # of probes, since one pair can agree by chance
_HOME: ContextVar[torch.device | None] = ContextVar("home", default=None)


@contextmanager
def products_on(device: torch.device | None) -> Iterator[None]:
    """Operators that are checked within it multiply on this device, wherever the solver runs."""
    token = _HOME.set(device)
    try:
        yield
    finally:
        _HOME.reset(token)


class Checked(MatrixFree):
    """`source`, with products that take and give one dtype, and have a gradient.

    Args:
        norms: gives the column norms, if the source knows them.
        is_portable: whether the products run on any device, and so ignore `products_on`.
    """

    def __init__(
        self,
        source: Any,
        dtype: torch.dtype,
        device: torch.device,
        norms: Callable[[], Tensor] | None = None,
        is_portable: bool = False,
    ) -> None:
        self.source = source
        self._norms = norms
        self.shape = check_shape(getattr(source, "shape", None))
        self.device = device
        self.home = (not is_portable and _HOME.get()) or device
        precision = torch.float32 if self.home.type == "mps" else dtype.to_real()
        self.native, image, back = self._first_products(precision)
        if image.is_complex() and device.type != "meta":
            # A complex matrix would not give a real Aᴴ y for a random complex y.
            self.real_domain = bool(back.any()) and not (back.is_complex() and back.imag.any())
        if image.is_complex() or back.is_complex():
            self.native = self.native.to_complex()
        dtype = dtype.to_complex() if self.native.is_complex else dtype
        Matrix.__init__(self, self.shape, dtype, device, image.requires_grad or back.requires_grad)
        if device.type != "meta":
            with torch.no_grad():
                self._dot_test()

    def forward(self, x: Tensor) -> Tensor:
        return self._differentiable(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._differentiable(y, self._adjoint, self._forward)

    def _column_norms(self) -> Tensor:
        if self._norms is None:
            return super()._column_norms()
        return torch.as_tensor(self._norms()).to(self.device, self.dtype.to_real())

    def narrowed(self) -> Matrix:
        """The source gets single precision too, unless it refuses that."""
        other = in_single_precision(self)
        native = torch.complex64 if self.native.is_complex else torch.float32
        if native != self.native:
            other.native = native
            try:
                other.normal(gaussian(1, self.shape[1], other.dtype, self.device))
            except Exception:  # the user's own code, so it may be of any kind
                other.native = self.native
        return other

    def _differentiable(self, values: Tensor, product: LinearMap, transposed: LinearMap) -> Tensor:
        if self.trainable or not values.requires_grad:
            return product(values)
        return Linear.apply(values, product, transposed)

    def _forward(self, x: Tensor) -> Tensor:
        if self.real_domain:  # extended to the complex matrix that acts alike on a real x
            return self._of_real(x.real) + 1j * self._of_real(x.imag)
        return self._cast(self.source.forward, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        back = self._cast(self.source.adjoint, y)
        return back + 1j * self._cast(self.source.adjoint, -1j * y) if self.real_domain else back

    def _of_real(self, x: Tensor) -> Tensor:
        image = self.source.forward(x.to(self.home, self.native.to_real(), copy=True))
        return torch.as_tensor(image).to(x.device, x.dtype.to_complex())

    def _cast(self, product: LinearMap, values: Tensor) -> Tensor:
        if values.is_complex() and not self.native.is_complex:
            return torch.complex(self._cast(product, values.real), self._cast(product, values.imag))
        # A copy, since a product may work in place.
        return torch.as_tensor(product(values.to(self.home, self.native, copy=True))).to(values)

    def _first_products(self, precision: torch.dtype) -> tuple[torch.dtype, Tensor, Tensor]:
        """Torch refuses to multiply mixed dtypes, so find the one that the products take."""
        M, N = self.shape
        other = torch.float32 if precision == torch.float64 else torch.float64
        failures = []
        kinds = (precision, precision.to_complex(), other, other.to_complex())
        for dtype in kinds[:2] if self.home.type == "mps" else kinds:
            try:
                image = self._tried("forward", gaussian(2, N, dtype, self.home), M)
                kind = dtype.to_complex() if image.is_complex() else dtype
                back = self._tried("adjoint", gaussian(2, M, kind, self.home), N)
            except InputError as failure:
                failures.append(failure)
            else:
                return dtype, image, back
        # If `forward` ever worked, the adjoint is to blame.
        raise next((each for each in failures if "adjoint" in str(each)), failures[0])

    def _tried(self, name: str, probe: Tensor, size: int) -> Tensor:
        rule = (
            f"The operator's {name} must act on the last axis of a tensor, and return a tensor "
            f"whose last axis has {size} entries."
        )
        try:
            result = torch.as_tensor(getattr(self.source, name)(probe))
        except NotImplementedError as error:
            raise InputError(
                f"The operator has no {name}. It needs both A x and Aᴴ y: define "
                f"{'rmatvec or adjoint' if name == 'adjoint' else 'matvec or forward'}."
            ) from error
        except Exception as error:  # the user's own code, so it may be of any kind
            raise InputError(f"{rule} It raised {type(error).__name__}: {error}") from error
        if result.shape != (*probe.shape[:-1], size):
            raise InputError(rule)
        if not all_finite(result):
            raise InputError(f"The operator's {name} gives NaN or infinity: check its entries.")
        return result

    def _dot_test(self) -> None:
        """yᴴ (A x) must equal (Aᴴ y)ᴴ x."""
        M, N = self.shape
        dtype = self.dtype if self.native.is_complex else self.dtype.to_real()
        x = gaussian(_PAIRS, N, dtype, self.device, seed=1)
        y = gaussian(_PAIRS, M, dtype, self.device, seed=2)
        image = widened(self._forward(x))
        by_forward = torch.linalg.vecdot(widened(y), image).flatten()
        by_adjoint = torch.linalg.vecdot(widened(self._adjoint(y)), widened(x)).flatten()
        allowed = TOLERANCE * image.norm()  # the typical size of either side, times the tolerance
        if (by_forward - by_adjoint).norm() <= allowed:
            return
        factor = torch.vdot(by_forward, by_adjoint).real / by_forward.norm().square()
        if (factor * by_forward - by_adjoint).norm() <= allowed * abs(factor):
            cause = f"It is {factor:.4g} times what it should be: check the normalisation."
        else:
            cause = "It must be the conjugate transpose of a linear forward, not its inverse."
        raise InputError(
            f"The operator's adjoint fails the dot test: yᴴ(A x) is {by_forward[0].item():.4g}, "
            f"and (Aᴴ y)ᴴ x is {by_adjoint[0].item():.4g}. {cause}"
        )


class Functions(MatrixFree):
    """A matrix from functions, which work in the precision and on the device of their argument.

    Args:
        normal: gives Aᴴ A x, if that can be had for less than two products.
        norms: gives the column norms, if they are known.
        trainable: whether the functions hold tensors that want a gradient.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        forward: LinearMap,
        adjoint: LinearMap,
        normal: LinearMap | None = None,
        norms: Callable[[], Tensor] | None = None,
        trainable: bool = False,
    ) -> None:
        Matrix.__init__(self, shape, dtype, device, trainable and torch.is_grad_enabled())
        self._forward = forward
        self._adjoint = adjoint
        self._normal = normal
        self._norms = norms

    def forward(self, x: Tensor) -> Tensor:
        return self._applied(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._applied(y, self._adjoint, self._forward)

    def normal(self, x: Tensor) -> Tensor:
        if self._normal is None:
            return super().normal(x)
        return self._applied(x, self._normal, self._normal)

    def _column_norms(self) -> Tensor:
        if self._norms is None:
            return super()._column_norms()
        return self._norms().to(self.device, self.dtype.to_real())

    def narrowed(self) -> Matrix:
        return in_single_precision(self)

    def _applied(self, values: Tensor, product: LinearMap, transposed: LinearMap) -> Tensor:
        values = values.to(torch.promote_types(values.dtype, self.dtype))
        if self.trainable or not values.requires_grad:
            return product(values)
        return Linear.apply(values, product, transposed)


class Linear(torch.autograd.Function):
    """The gradient of a product is the adjoint product, also where it runs outside of torch."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, product: LinearMap, transposed: LinearMap) -> Tensor:
        ctx.transposed = transposed
        return product(values.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transposed(gradient), None, None


def in_single_precision(A: Matrix) -> Any:
    """A copy of a matrix whose products follow the precision of their argument."""
    other = copy.copy(A)
    other.dtype = torch.complex64 if A.dtype.is_complex else torch.float32
    return other
