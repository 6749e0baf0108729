"""The base class of all matrices and operators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import MAX_ENTRIES, check_entries, check_individual
from unfolded_vamp.core.tensors import is_traced, kept, outlasting, power
from unfolded_vamp.linalg import lanczos, probes
from unfolded_vamp.linalg.iterative import IterativeEstimator
from unfolded_vamp.linalg.lmmse import LinearEstimator

if TYPE_CHECKING:
    from unfolded_vamp.operators.dense import Dense

CPU = torch.device("cpu")
SMALL = 2**22  # entries up to which one decomposition is cheaper than conjugate gradients


class Equalized(NamedTuple):
    """A = gain · operator · diag(scale), where the columns of `operator` have equal norms."""

    operator: "Operator"
    scale: Tensor  # (K, 1, N), with a root mean square of 1
    gain: Tensor  # (K, 1, 1)


class Operator(ABC):
    """An M x N matrix A, known by its products. Use it wherever a dense A goes.

    A subclass passes its shape (M, N) to this constructor, and defines `forward` and `adjoint`.
    The rest is derived: exactly if A has up to 2²² entries, and beyond that by conjugate gradients
    and seeded random probes. `A @ B` composes two operators, and `A @ x` multiplies an array.
    """

    __array_ufunc__ = None  # makes NumPy leave `array @ operator` to us

    shape: tuple[int, ...]
    # What `checked` has found out.
    dtype = torch.float64
    device = CPU
    trainable = False
    pinnable = False  # whether its ready form outlasts a call, so that a traced graph can hold it
    _product: "tuple[Tensor, Operator] | None" = None

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = check_shape(shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x along the last axis: from the shape (..., N) to (..., M)."""

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y, with the conjugate transpose: from the shape (..., M) to (..., N)."""
        raise NotImplementedError

    def column_norms(self) -> Tensor:
        """The norm of each column. A large operator's are estimated, unless you override this."""
        A = self.checked(torch.float64, self.device)
        return probes.column_norms(A) if A.dense is None else A.dense.column_norms()

    def lmmse(self, y: Tensor, belief: Belief, noise_var: float) -> Belief:
        """The linear estimate of x from y = A x + n and a Gaussian belief about x.

        Its variances are individual if the belief has a precision per entry, and else average.
        """
        A = self.ready(torch.promote_types(y.dtype, belief.mean.dtype), y.device)
        batch = y.shape[:-1]
        y = y.to(A.dtype).reshape(math.prod(A.shape[:-2]), -1, A.shape[-2])
        mean = belief.mean.to(y).expand(*batch, -1).reshape(*y.shape[:2], -1)
        precision = torch.atleast_1d(belief.precision).to(y.real)
        precision = precision.expand(*batch, -1).reshape(*y.shape[:2], -1)
        estimator = A.estimator(y, average=precision.shape[-1] == 1)
        result = estimator(Belief(mean, precision), y.real.new_tensor(noise_var))
        return Belief(result.mean.reshape(*batch, -1), result.precision.reshape(*batch, -1))

    def to_dense(self) -> Tensor:
        """A written out."""
        M, N = self.shape
        check_entries("A", (M, N), "Leave it as an operator")
        return probes.materialised(self.checked(self.dtype, self.device))

    def __matmul__(self, other: Any) -> Any:
        from unfolded_vamp.operators.convert import product

        return product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        from unfolded_vamp.operators.convert import product

        return product(other, self)

    def checked(self, dtype: torch.dtype, device: torch.device) -> "Operator":
        """This operator after the dot test, for signals of at least `dtype` on `device`."""
        from unfolded_vamp.operators.checked import Checked

        return Checked(self, dtype, device)

    def ready(self, dtype: torch.dtype, device: torch.device) -> "Operator":
        """The form that one call works with: checked, and written out if it is small."""
        A = self.checked(dtype, device)
        return A.dense or A

    # The rest is asked of ready operators alone, which live for one call and so may keep results.
    # Their signals have the shape (K, S, N), for K matrices.

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        """The LMMSE estimator for the measurements y, with average or individual variances."""
        if average:
            return IterativeEstimator(self, y, self.quadrature)
        return self._written_out.estimator(y, average)

    def footprint(self, average: bool) -> int:
        """How many numbers the estimator holds per signal."""
        N = self.shape[-1]
        if average:
            return N
        check_individual(N)
        return N * N

    def parts(self, most: int | None = None) -> Iterator["Operator"]:
        """The matrices of a batch, in groups of at most `most`."""
        yield self

    def some_rows(self, x: Tensor, stride: int) -> Tensor:
        """Every `stride`-th entry of A x."""
        return self.forward(x)[..., ::stride]

    def fingerprint(self) -> Tensor:
        """Values that change whenever A does."""
        return self.forward(probes.gaussian(1, self.shape[-1], self.dtype, self.device))

    def snapshot(self) -> "Operator":
        """A as it is now, fit to be kept from call to call."""
        return self

    def times(self, basis: Tensor) -> "Operator":
        """A basis, for an N x N matrix or the N entries of a diagonal one. The last is kept."""
        if torch.compiler.is_exporting():  # it hides the basis, so the graph must form the product
            return self._multiplied(basis)
        if self._product is None or not (is_traced() or self._product[0].equal(basis)):
            with outlasting():
                basis = basis.clone()
                self._product = (basis, self._multiplied(basis))
        return self._product[1]

    def _multiplied(self, basis: Tensor) -> "Operator":
        if basis.dim() == 1:
            return self.divided(basis.reciprocal()[None, None])
        return self._written_out.right_multiplied(basis)

    def after(self, other: "Operator") -> "Operator":
        """A @ other."""
        return (self @ other).checked(self.dtype, self.device)

    def real_form(self) -> "Operator":
        """For a real x: the operator that gives the real and then the imaginary part of A x."""
        return _RealForm(self)

    def divided(self, norms: Tensor) -> "Operator":
        """A diag(1 / norms)."""
        return _Divided(self, norms)

    @kept
    def equalized(self) -> Equalized:
        """A with its column norms taken out."""
        energies = power(self.column_norms()).reshape(-1, 1, self.shape[-1])
        info = torch.finfo(energies.dtype)
        mean = energies.mean(-1, keepdim=True)
        mean = torch.where(mean > info.tiny, mean, 1)
        # The floor leaves a zero column's entry unobserved, so that it keeps its prior.
        scale = (energies / mean).clamp_min(info.eps**2).sqrt()
        gain = mean.sqrt()
        return Equalized(self.divided(gain * scale), scale, gain)

    @kept
    def quadrature(self) -> lanczos.Quadrature:
        """The spectrum of A, as far as the average variance needs it."""
        return lanczos.lanczos_quadrature(self)

    @kept
    def coherence(self) -> Tensor:
        """For each of the equalised columns, its largest correlation with another one.

        It is taken after the whitening of the LMMSE estimate, which removes what all columns
        share, such as a mean. Here the median of a few columns stands for all.
        """
        return probes.typical_coherence(self).expand(self.shape[-1])

    @kept
    def dense(self) -> "Dense | None":
        """A as a dense operator, or None if it is too large for that."""
        return self._written_out if math.prod(self.shape) <= SMALL else None

    @kept
    def single(self) -> "Operator | None":
        """A in single precision, or None if that would save no time."""
        return None

    @kept
    def _written_out(self) -> "Dense":
        from unfolded_vamp.operators.dense import Dense

        return Dense(self.to_dense())


class ReadyOperator(Operator):
    """An operator that is made of checked ones, and so needs no check of its own."""

    def __init__(self, shape: tuple[int, ...], *parts: Operator) -> None:
        self.shape = shape
        self.dtype = parts[0].dtype
        self.device = parts[0].device
        self.trainable = any(part.trainable for part in parts)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Operator:
        return self


class _Divided(ReadyOperator):
    def __init__(self, A: Operator, norms: Tensor) -> None:
        super().__init__(A.shape, A)
        self.A = A
        self.factors = norms.reciprocal().flatten()

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x * self.factors)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y) * self.factors

    def column_norms(self) -> Tensor:
        return torch.ones_like(self.factors)


class _RealForm(ReadyOperator):
    def __init__(self, A: Operator) -> None:
        super().__init__((2 * A.shape[0], A.shape[1]), A)
        self.dtype = A.dtype.to_real()
        self.A = A

    def forward(self, x: Tensor) -> Tensor:
        y = self.A.forward(x.to(self.A.dtype))
        return torch.cat([y.real, y.imag], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(torch.complex(*y.chunk(2, -1))).real


def check_shape(shape: Any) -> tuple[int, int]:
    """Return `shape` as (M, N), if it is one."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputTypeError(f"An operator's shape must be (M, N), not {shape!r}.")
    M = check_count("M", shape[0], at_most=MAX_ENTRIES)
    N = check_count("N", shape[1], at_most=MAX_ENTRIES)
    return M, N


def operand(name: str, values: Any, size: int, dtype: torch.dtype) -> Tensor:
    """`values` as a tensor of at least `dtype`, whose last axis has `size` entries."""
    values = as_tensor(name, values)
    if values.shape[-1:] != (size,):
        raise InputError(
            f"The last axis of {name} must have {size} entries, and its shape is "
            f"{tuple(values.shape)}."
        )
    return values.to(torch.promote_types(values.dtype, dtype))
