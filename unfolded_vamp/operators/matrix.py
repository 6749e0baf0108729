"""The operators that the solvers work on, and the dense one among them.

A `Matrix` adds to the two products of an `Operator` what the layers need: the LMMSE estimator, the
column norms, and a cache of decompositions. Signals have the shape (K, S, ·), for S signals on each
of K matrices.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.limits import check_individual
from unfolded_vamp.core.tensors import (
    cached,
    hosted,
    narrowed,
    outlasting,
    power,
    root,
    widened,
)
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.linalg.lmmse import (
    CholeskyEstimator,
    Factors,
    LinearEstimator,
    SpectralEstimator,
    Spectrum,
    TrainableEstimator,
    spectrum_of,
)
from unfolded_vamp.linalg.neighbourhood import Neighbourhood
from unfolded_vamp.linalg.probes import BLOCK_ENTRIES, gaussian
from unfolded_vamp.operators.base import Operator, operand

WHITENING = 10.0  # σn² Λ over a column's energy. It converges to about N over the non-zeros
_DIAGONAL = 1e-6  # the relative size of what lies off a diagonal: the rounding of float32
_GROUP_ENTRIES = 2**20  # matrices are taken in groups that stay in the processor's cache


class Equalized(NamedTuple):
    """A = gain · matrix · diag(scale), where the columns of `matrix` have equal norms."""

    matrix: "Matrix"
    scale: Tensor  # (K, 1, N), with a root mean square of 1
    gain: Tensor  # (K, 1, 1)


class Scene(NamedTuple):
    """The matrix of an image with these `sides`, of which x is the part within `frame`."""

    matrix: "Matrix"
    sides: tuple[int, ...]
    frame: tuple[slice, ...]


class Matrix(Operator):
    """One matrix (M, N) or K of them (K, M, N), in one dtype and on one device.

    The solvers' matrices live for one call, or while their source is known to be unchanged. So no
    cached result outlives the parameters that it came from.

    Attributes:
        is_live: whether a user holds it, whose tensors may change between calls. It then caches
            nothing, and `checked` gives each call a copy that does.
        trainable: whether the products depend on tensors that want a gradient.
        real_domain: whether x must be real, although A is complex.
        is_decomposed: whether its LMMSE estimate is exact, and needs no iteration.
        wider_scene: if y depends on more of an image than x holds, the matrix for all of that.
    """

    real_domain = False
    is_decomposed = False
    wider_scene: Scene | None = None
    _has_estimator = False  # `fastest` knows it

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, trainable: bool
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.device = device
        self.trainable = trainable
        self.is_live = False
        self._product: tuple[Tensor, Matrix] | None = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x along the last axis."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y along the last axis."""

    @abstractmethod
    def _column_norms(self) -> Tensor:
        """The norm of each column, computed anew. `norms` caches them."""

    @abstractmethod
    def _entries(self) -> Tensor:
        """The entries of A, computed anew."""

    @abstractmethod
    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        """The LMMSE estimator for the measurements y, with average or individual variances."""

    @abstractmethod
    def after(self, other: "Matrix") -> "Matrix":
        """A @ other."""

    @abstractmethod
    def divided(self, norms: Tensor) -> "Matrix":
        """A diag(1 / norms), for norms of the shape (K, 1, N)."""

    @abstractmethod
    def right_multiplied(self, basis: Tensor) -> "Matrix":
        """A @ basis, for an N x N tensor."""

    @abstractmethod
    def selected_rows(self, places: Tensor) -> "Matrix":
        """These rows of A, in rising order."""

    @abstractmethod
    def real_form(self) -> "Matrix":
        """For a real x: the matrix that gives the real and then the imaginary part of A x."""

    def checked(self, dtype: torch.dtype, device: torch.device) -> "Matrix":
        return self._current(dtype, device) if self.is_live else self

    def _current(self, dtype: torch.dtype, device: torch.device) -> "Matrix":
        """For a live matrix, a copy of it as it is now."""
        raise NotImplementedError

    def _operand(self, name: str, values: Any) -> Tensor:
        """A user's "x" or "y", checked. The solvers' own need no check."""
        size = self.shape[-1 if name == "x" else -2]
        return operand(name, values, size, torch.float32) if self.is_live else values

    def column_norms(self) -> Tensor:
        return self.checked(self.dtype, self.device).norms

    def to_dense(self) -> Tensor:
        return self.checked(self.dtype, self.device)._entries()

    def normal(self, x: Tensor) -> Tensor:
        """Aᴴ A x along the last axis."""
        return self.adjoint(self.forward(x))

    def narrowed(self) -> "Matrix":
        """A with products in single precision, if that takes no new decomposition."""
        return self

    @cached
    def on_real_signals(self) -> "Matrix":
        """The real form, cached."""
        return self.real_form().fastest()

    @property
    def dense(self) -> "Dense | None":
        """A with its entries and decompositions, or None if it is too large for that."""
        return None

    @property
    def single(self) -> "Matrix | None":
        """A in single precision, or None if that would save no time."""
        return None

    @cached
    def diagonal(self) -> Tensor | None:
        """The entries of A if it is diagonal, as two products tell; or else None."""
        M, N = self.shape[-2:]
        if M != N:
            return None
        probe = gaussian(1, N, self.dtype, self.device)
        entries = self.forward(torch.ones_like(probe))
        error = (self.forward(probe) - entries * probe).norm()
        return entries.flatten() if error <= _DIAGONAL * entries.norm() else None

    def in_domain_of(self, *parts: "Matrix") -> Self:
        """Mark this new matrix as needing a real x, if one of its parts does."""
        self.real_domain = any(part.real_domain for part in parts)
        return self

    def fastest(self) -> "Matrix":
        """The form of A whose LMMSE estimate costs least."""
        return self.dense or self

    def footprint(self, average: bool) -> int:
        """How many numbers the estimator holds per signal."""
        N = self.shape[-1]
        if average:
            return N
        check_individual(N)
        return N * N

    def parts(self, most: int | None = None) -> Iterator["Matrix"]:
        """The matrices of a batch, in groups of at most `most`."""
        yield self

    def fingerprint(self) -> Tensor:
        """Values that change whenever A does."""
        return self.forward(gaussian(1, self.shape[-1], self.dtype, self.device))

    def snapshot(self) -> "Matrix":
        """A as it is now, fit to be cached from call to call."""
        return self

    def times(self, basis: Tensor) -> "Matrix":
        """A basis, for an N x N matrix or the N entries of a diagonal one. The last is cached."""
        # An export hides the basis, and a gradient serves one backward pass.
        if torch.compiler.is_exporting() or (basis.requires_grad and torch.is_grad_enabled()):
            return self._multiplied(basis)
        if self._product is None or not (is_traced() or self._product[0].equal(basis)):
            with outlasting():
                basis = basis.detach().clone()
                self._product = (basis, self._multiplied(basis))
        return self._product[1]

    def _multiplied(self, basis: Tensor) -> "Matrix":
        if basis.dim() == 1:
            return self.divided(basis.reciprocal()[None, None])
        return self.right_multiplied(basis)

    @cached
    def norms(self) -> Tensor:
        """The norm of each column."""
        return self._column_norms()

    @cached
    def equalized(self) -> Equalized:
        """A with its column norms taken out."""
        energies = power(self.norms).reshape(-1, 1, self.shape[-1])
        info = torch.finfo(energies.dtype)
        mean = energies.mean(-1, keepdim=True)
        mean = torch.where(mean > info.tiny, mean, 1)
        # The floor leaves a zero column's entry unobserved, so that it keeps its prior.
        scale = (energies / mean).clamp_min(info.eps**2).sqrt()
        gain = mean.sqrt()
        return Equalized(self.divided(gain * scale), scale, gain)

    @abstractmethod
    def coherence(self, columns: Tensor) -> Tensor:
        """Each of these equalised columns' largest correlation with another column, as (K, ·).

        It is taken after the whitening of the LMMSE estimate, which removes what all columns
        share, such as a mean. Without the entries, the median of a few columns stands for all.
        """

    @cached
    def coherences(self) -> Tensor:
        """The coherence of every column, as (K, N)."""
        with torch.no_grad():
            return self.coherence(torch.arange(self.shape[-1], device=self.device))

    @cached
    def largest_coherence(self) -> float:
        return float(self.coherences.max())


class Dense(Matrix):
    """Entries of the shape (M, N) or (K, M, N), and the decompositions that all layers share.

    Args:
        constant: whether it serves many calls, so that its parts are worth caching too.
    """

    is_decomposed = True

    def __init__(self, entries: Tensor, constant: bool = False, is_live: bool = False) -> None:
        super().__init__(tuple(entries.shape), entries.dtype, entries.device, entries.requires_grad)
        self.entries = entries
        self.constant = constant
        self.is_live = is_live
        self._groups: dict[int, list[Dense]] = {}

    def forward(self, x: Tensor) -> Tensor:
        x = self._operand("x", x)
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        return x @ self.entries.to(x.dtype).mT

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._operand("y", y)
        y = y.to(torch.promote_types(y.dtype, self.dtype))
        return y @ self.entries.to(y.dtype).conj()

    def _column_norms(self) -> Tensor:
        return root(power(self.entries).sum(-2))

    def _entries(self) -> Tensor:
        return self.entries

    def checked(self, dtype: torch.dtype, device: torch.device) -> "Dense":
        entries = self.entries.to(device, torch.promote_types(self.dtype, dtype))
        if self.is_live:
            return Dense(entries if torch.is_grad_enabled() else entries.detach())
        return self if entries is self.entries else Dense(entries).in_domain_of(self)

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        if not average:
            return CholeskyEstimator(self.stack, self.gram, y)
        if self.trainable:
            return TrainableEstimator(self.stack, self.factors, y)
        return SpectralEstimator(self.spectrum, y)

    def parts(self, most: int | None = None) -> Iterator["Dense"]:
        M, N = self.shape[-2:]
        in_cache = max(1, _GROUP_ENTRIES // (M * N))
        size = min(in_cache, most or in_cache)
        if len(self.stack) <= size:
            return iter([self])
        groups = map(Dense, self.entries.split(size))  # one by one, so that each can be freed
        # Other sizes serve individual variances, whose N x N matrices are too many to cache.
        if not self.constant or size not in (1, in_cache):
            return groups
        if size not in self._groups:
            self._groups[size] = list(groups)
        return iter(self._groups[size])

    def fingerprint(self) -> Tensor:
        return self.entries

    def snapshot(self) -> "Dense":
        return Dense(self.entries.clone(), constant=True)

    def right_multiplied(self, basis: Tensor) -> "Dense":
        return Dense(self.stack @ basis)

    def after(self, other: Matrix) -> "Dense":
        rows = other.adjoint(self.entries.conj().resolve_conj())
        return Dense(rows.conj().resolve_conj()).in_domain_of(self, other)

    def selected_rows(self, places: Tensor) -> "Dense":
        return Dense(self.entries[..., places, :]).in_domain_of(self)

    def real_form(self) -> "Dense":
        return Dense(torch.cat([self.entries.real, self.entries.imag], -2))

    def divided(self, norms: Tensor) -> "Dense":
        return Dense(self.stack / norms)

    @property
    def dense(self) -> "Dense":
        return self

    @property
    def stack(self) -> Tensor:
        """The matrices in the shape (K, M, N)."""
        return self.entries if self.entries.dim() == 3 else self.entries[None]

    @cached
    def single(self) -> "Dense":
        single = Dense(narrowed(self.entries))
        vars(single)["spectrum"] = Spectrum(*map(narrowed, self.spectrum))
        return single

    @cached
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.stack.detach())

    @cached
    def spectrum_arrays(self) -> tuple[np.ndarray, ...]:
        """The spectrum as the compiled kernel takes it."""
        return tuple(part.contiguous().numpy() for part in self.spectrum)

    @cached
    def factors(self) -> Factors:
        return Factors.of(self.stack)

    @cached
    def gram(self) -> Tensor:
        """Aᴴ A, in double precision."""
        A = widened(hosted(self.stack))
        return A.mH @ A

    @cached
    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood.of(self.stack)

    @cached
    def columns(self) -> Tensor:
        """The first matrix, transposed."""
        return self.stack[0].mT.contiguous()

    def coherence(self, columns: Tensor) -> Tensor:
        whitened = self._whitened
        found = [whitened.real.new_zeros(len(whitened), 0)]
        for block in columns.split(max(1, BLOCK_ENTRIES // whitened[:, 0].numel())):
            correlations = (whitened[..., block].mH @ whitened).abs()
            correlations[:, torch.arange(len(block)), block] = 0
            found.append(correlations.amax(-1))
        return torch.cat(found, 1)

    @cached
    def largest_coherence(self) -> float:
        """Every call on a new matrix asks this. NumPy forms only half of a symmetric product."""
        whitened = self._whitened
        is_plain = type(whitened) is Tensor and whitened.is_cpu and not is_traced()
        if not is_plain or len(whitened) > 1 or self.shape[-1] ** 2 > BLOCK_ENTRIES:
            return float(self.coherences.max())
        columns = whitened.numpy(force=True)[0]
        correlations = columns.conj().T @ columns
        np.fill_diagonal(correlations, 0)
        return float(abs(correlations).max())

    @cached
    def _whitened(self) -> Tensor:
        _, w, B = self.spectrum
        whitened = narrowed(B * (w.mT + WHITENING).rsqrt())
        norms = power(whitened).sum(1, keepdim=True).sqrt()
        return whitened / norms.clamp_min(1e-6)  # a column of zeros resembles no other
