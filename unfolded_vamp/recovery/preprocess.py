"""From what was measured to problems with white noise.

Uneven noise, gaps, offsets and a real x are linear matters. They are taken out of A and y exactly,
so that every solver serves them. Only a likelihood stays in the problem.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, power, real_measurements, scattered
from unfolded_vamp.likelihoods.base import Gaussian, Stacked
from unfolded_vamp.linalg.probes import gaussian, signs
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.output import Reading
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree, Scaled
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Solution

_PROBES = 4  # so that no sum is small by chance
_ROUNDING = 1e-24  # of a column's energy: what is left of a constant column


def problems(
    inputs: Inputs, measured: MeasurementModel, settings: Settings
) -> Iterator[tuple[Tensor, Problem, Problem]]:
    """For each part of the batch: its signals' places, and the problem as given and as solved."""
    y = inputs.y
    if measured.intercept and y.shape[-1] < 2:
        raise InputError("An intercept uses up one measurement: give at least two.")
    weights = measured.row_weights(y)
    noise_var = measured.noise_per_signal(y)
    places = torch.arange(y.shape[0] * y.shape[1], device=y.device).view(y.shape[:2])
    same_rows = measured.weights is None or torch.allclose(
        weights, weights[:1, :1].expand_as(y.real)
    )
    # Signals on one support are iterated together, and so cannot each have their own rows.
    generalized = measured.likelihood is not None or (settings.joint and not same_rows)
    if settings.joint and settings.model is not None and not same_rows:
        raise InputError(
            "A model with joint=True needs the same rows in all snapshots: give one observed and "
            "one noise_var for each row of A, or leave the model out."
        )
    first = 0
    for A in inputs.A.parts(None if same_rows and not generalized else 1):
        rows = slice(first, first + (A.shape[0] if len(A.shape) == 3 else 1))
        first = rows.stop
        M = A.shape[-2]  # less than y has, in a list of operators
        for columns in (
            [slice(None)] if same_rows or generalized else _equally_weighted(weights[rows][0])
        ):
            place = (rows, columns)
            noise = None if noise_var is None else noise_var[place]
            part = Problem(A, y[place][..., :M], noise, settings)
            prepare = _with_reading if generalized else _whitened
            yield places[place].flatten(), part, prepare(part, weights[place][..., :M], measured)


def restore(
    solution: Solution, given: Problem, solved: Problem, weights: Tensor, measured: MeasurementModel
) -> None:
    """Say in place what the solution means for the given rows, which have these weights (S, ·)."""
    M = given.M
    parts = 2 if solved.y.is_complex() != given.y.is_complex() else 1
    solution.noise_var *= parts
    if solution.outliers.shape[1]:  # a complex measurement is one if either of its parts is
        outliers = solution.outliers.view(-1, parts, M).amax(1)
        solution.outliers = pad(outliers, (0, weights.shape[1] - M)) * (weights > 0)
        weights = weights * (1 - solution.outliers).sqrt()
    if not measured.intercept:
        return
    residual = given.residual(solution.mean.to(given.y))
    if solved.reading is None or solution.outliers.shape[1]:
        shares = weights[:, :M] ** 2
        solution.offset = (shares * residual).sum(-1) / shares.sum(-1)
    else:  # EM has estimated it, for centred columns
        offset = solution.offset if residual.is_complex() else solution.offset.real
        solution.offset = offset + (residual - given.y[0]).mean(-1)


def _equally_weighted(weights: Tensor) -> list[Tensor]:
    """The groups of signals that have the same weights, up to rounding."""
    kinds = weights.log().float().unique(dim=0, return_inverse=True)[1]
    return [(kinds == kind).nonzero()[:, 0] for kind in range(int(kinds.max()) + 1)]


def _whitened(problem: Problem, weights: Tensor, measured: MeasurementModel) -> Problem:
    A = problem.A
    y = problem.y
    if measured.intercept or (measured.weights is not None and (weights != 1).any()):
        rows = RowMap(weights[0, 0], measured.intercept, A)
        A = with_rows(rows, A)
        # First of all, so that a huge offset costs no digits later.
        y = rows.forward(y - y[..., :1] if measured.intercept else y)
    noise_var = problem.noise_var
    if measured.real and y.is_complex():
        A = A.on_real_signals
        y, noise_var = real_measurements(y, noise_var)
    return Problem(A, y, noise_var, problem.settings)


def _with_reading(problem: Problem, weights: Tensor, measured: MeasurementModel) -> Problem:
    # With centred columns, the offset can be estimated apart from x.
    A: Matrix = with_rows(Centring(problem.A), problem.A) if measured.intercept else problem.A
    y = problem.y
    noise_var = problem.noise_var
    likelihood: Any = measured.likelihood or Gaussian()
    parts = 1 + (measured.real and y.is_complex())
    if parts == 2:
        A = A.on_real_signals
        y, noise_var = real_measurements(y, noise_var)
        likelihood = Stacked(likelihood)
        weights = weights.tile(2)

    z = likelihood.guess(y)
    if likelihood.scale_free:
        prior = problem.settings.prior
        x_energy = 1.0 if prior is None else prior.energy * problem.N
        z = z * (x_energy * problem.column_energies.mean() / energy(z)).sqrt()
    centres = z.unflatten(-1, (parts, -1)).mean(-1) * measured.intercept
    offset = centres.repeat_interleave(problem.M, -1)
    blank = energy(z - offset) == 0  # such a y has no units, so any will do
    z = torch.where(blank, z.abs().amax().clamp_min(1e-30), z - offset)
    noise = torch.where(weights > 0, weights**-2, 1)
    reading = Reading(likelihood, y, weights > 0, noise, parts * measured.intercept, offset)
    return Problem(A, z, noise_var, problem.settings, reading)


class RowMap(MatrixFree):
    """Weigh the rows, and drop those of weight 0.

    With `centre`, a Householder reflection also turns a constant offset onto the first row, which
    is then dropped. Unlike subtracting the mean, that keeps the rows independent.
    """

    def __init__(self, weights: Tensor, centre: bool, like: Matrix) -> None:
        self.places = weights.nonzero()[:, 0]
        super().__init__((len(self.places) - centre, len(weights)), like)
        self.weights = weights[self.places]
        self.mirror = None
        if centre:
            mirror = self.weights / self.weights.norm()
            mirror[0] += 1
            self.mirror = mirror * (2**0.5 / mirror.norm())

    def forward(self, x: Tensor) -> Tensor:
        x = x[..., self.places] * self.weights
        return x if self.mirror is None else _reflected(x, self.mirror)[..., 1:]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.mirror is not None:
            y = _reflected(torch.nn.functional.pad(y, (1, 0)), self.mirror)
        return scattered(y * self.weights, self.places, self.shape[1])


class Centring(MatrixFree):
    """Subtract the mean of the rows."""

    def __init__(self, like: Matrix) -> None:
        super().__init__((like.shape[-2],) * 2, like)

    def forward(self, x: Tensor) -> Tensor:
        return x - x.mean(-1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


def with_rows(rows: Matrix, A: Matrix) -> Matrix:
    """rows @ A. A column that is zero but for rounding, as after centring, becomes zero."""
    z = gaussian(_PROBES, rows.shape[0], A.dtype, A.device)
    back = rows.adjoint(z).expand(math.prod(A.shape[:-2]), -1, -1)
    # Signs at random make the same sums without their cancellation.
    scrambled = back * signs(_PROBES, A.shape[-2], A.dtype, A.device)
    left, whole = (power(A.adjoint(each)).sum(-2, keepdim=True) for each in (back, scrambled))
    kept = left > _ROUNDING * whole
    if A.dense is None:
        return Scaled(rows.after(A), kept.flatten().to(A.dtype.to_real()))
    mapped = rows.forward(A.dense.stack.mT) * kept.mT
    return Dense(mapped.mT.contiguous().view(*A.shape[:-2], -1, A.shape[-1]))


def _reflected(x: Tensor, mirror: Tensor) -> Tensor:
    return x - (x * mirror).sum(-1, keepdim=True) * mirror
