"""A dictionary in which the signals are sparse: x = basis · coefficients."""

from typing import Any

from torch import Tensor

from unfolded_vamp.core.checks import check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.operators.matrix import Matrix


def check_basis(basis: Any, A: tuple[int, ...] | None = None, name: str = "The basis") -> Tensor:
    """Return `basis` as a tensor, if it is a dictionary for matrices of the shape A."""
    basis = as_tensor(name, basis).detach()
    shape = tuple(basis.shape)
    if len(shape) != 2 or not basis.any():
        raise InputError(
            f"{name} has the shape {shape}: give a matrix with one atom in each column."
        )
    if A is not None and shape[0] != A[-1]:
        hint = " Atoms go in columns: transpose it." if shape[1] == A[-1] else ""
        raise InputError(
            f"{name} has the shape {shape}, and A has the shape {tuple(A)}: the basis needs one "
            f"row for each of the {A[-1]} columns of A.{hint}"
        )
    check_finite(name, basis)
    return basis


def in_basis(A: Matrix, basis: Tensor | None) -> tuple[Matrix, Tensor | None]:
    """The matrix that measures the coefficients, and the basis in its dtype."""
    if basis is None:
        return A, None
    if len(basis) != A.shape[-1]:
        check_basis(basis, A.shape, "The network's basis")
    if A.dense is None:
        raise InputError(
            "A network with a basis needs the entries of A, and this operator is too large for "
            "that: pass the operator times the basis to a network without one."
        )
    basis = basis.to(A.device, A.dtype)
    return A.dense.times(basis), basis
