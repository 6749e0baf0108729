"""What a solver is given, and the one way in which it is scaled."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import cached, energy, half_dimension, narrowed, power
from unfolded_vamp.network.output import Reading
from unfolded_vamp.network.residual_check import NEAR_DUPLICATE
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.orthogonal_least_squares import SparseFit, sparse_fit
from unfolded_vamp.recovery.settings import Settings

LEAST_NOISE = 1e-12  # of the power of y: less would leave the layer's clipping bounds in charge
WORKING_POWER = 1e5  # the mean of |x|² while iterating, which leaves the most room in those bounds
COHERENT = NEAR_DUPLICATE
CHUNK_ENTRIES = 2**15  # of x, in signals that are solved together: enough to pool, and in cache
SAMPLE = 8  # columns or signals, which stand for all where their median matters
_COLLINEAR = 1e-3  # between eigenvalues: a condition index of 30 (Belsley et al., 1980)
FIRST_NOISE = 0.05  # of the power of y. From above, the noise falls as the estimates improve
_UNEVEN = 2.0  # the ratio of column norms past which the units of x matter to its prior


@dataclass(frozen=True)
class Problem:
    """y = A x + n with white noise, for K matrices. Signals are counted through all K · S.

    Attributes:
        y: of the shape (K, S, M). With a likelihood, a rough guess at A x.
        noise_var: of the shape (K, S, 1), or None if it is not known.
        reading: what was measured, if there is a likelihood.
    """

    A: Matrix
    y: Tensor
    noise_var: Tensor | None
    settings: Settings
    reading: Reading | None = None

    @property
    def M(self) -> int:
        return self.A.shape[-2]

    @property
    def N(self) -> int:
        return self.A.shape[-1]

    @property
    def count(self) -> int:
        return self.y.shape[0] * self.y.shape[1]

    @property
    def snapshots(self) -> int:
        return self.settings.snapshots

    @property
    def h(self) -> float:
        """The factor in a Gaussian's exponent."""
        return half_dimension(self.y)

    @property
    def is_known(self) -> bool:
        """Whether the noise and all of the prior are given."""
        prior = self.settings.prior
        return not (self.noise_var is None or prior is None or prior.needs_fitting)

    @property
    def is_grouped(self) -> bool:
        """Whether entries share a prior in bands, or signals share a support."""
        return self.settings.bands is not None or self.settings.joint

    @cached
    def energies(self) -> Tensor:
        """‖y‖² of each signal."""
        return energy(self.y).flatten()

    @cached
    def column_energies(self) -> Tensor:
        """The squared norm of each column, as (K, 1, N)."""
        return power(self.A.norms).reshape(-1, 1, self.N)

    @property
    def x_power(self) -> float:
        """The mean of |x|² that would give y its power without noise."""
        return float(self.energies.mean() / self.column_energies.sum(-1).mean())

    @cached
    def greedy(self) -> SparseFit | None:
        """A fit that shares nothing with EM, for one matrix that is small enough to be dense."""
        A = self.A.equalized.matrix.dense
        return None if A is None or self.reading is not None else sparse_fit(A, self.y[0])

    @cached
    def is_coherent(self) -> bool:
        """Whether most columns have a near duplicate."""
        columns = torch.linspace(0, self.N - 1, min(self.N, 3 * SAMPLE), device=self.y.device)
        return bool(self.A.equalized.matrix.coherence(columns.long()).median() > COHERENT)

    @cached
    def is_collinear(self) -> bool:
        """Whether A has rows to spare, and some sum of its columns nearly vanishes."""
        A = self.A.equalized.matrix.dense if self.M > self.N + 1 else None
        if A is None or self.reading is not None or self.is_grouped:
            return False
        _, w, _ = A.spectrum
        return bool(w.min() < _COLLINEAR * w.max())

    @cached
    def matrices(self) -> list["Problem"]:
        """One problem for each matrix."""
        if len(self.y) == 1:
            return [self]
        return [self._at((slice(k, k + 1),), A) for k, A in enumerate(self.A.parts(1))]

    def of(self, columns: Tensor) -> "Problem":
        """The problem with only these of each matrix's S signals."""
        return self._at((slice(None), columns), self.A)

    def groups(self) -> Iterator["Problem"]:
        """One problem for each group of snapshots."""
        every = torch.arange(self.y.shape[1], device=self.y.device)
        return (part.of(each) for part in self.matrices for each in every.split(self.snapshots))

    def places(self, columns: Tensor) -> Tensor:
        """Where those signals are among all."""
        every = torch.arange(self.count, device=self.y.device)
        return every.view(self.y.shape[:2])[:, columns].flatten()

    def split(self, wanted: Tensor, size: int) -> Iterator[tuple[Tensor, "Problem"]]:
        """The wanted signals, matrix by matrix, in chunks of at most `size`, with their places."""
        S = self.y.shape[1]
        for k in wanted.view(-1, S).any(1).nonzero()[:, 0].tolist():
            part = self.matrices[k]
            columns = wanted.view(-1, S)[k].nonzero()[:, 0]
            if len(columns) == S <= size:
                yield k * S + columns, part
                continue
            # Each chunk spans the energies, whatever the order of the signals.
            columns = columns[part.energies[columns].argsort(stable=True)]
            count = math.ceil(len(columns) / max(1, size))
            for chunk in (columns[first::count] for first in range(count)):
                yield k * S + chunk, part.of(chunk)

    def residual(self, x: Tensor) -> Tensor:
        """y − A x, with the signals in rows."""
        return (self.y - self.A.forward(x.view(*self.y.shape[:2], -1))).flatten(0, 1)

    def in_y(self, variance: Tensor) -> Tensor:
        """For each signal, the energy that independent errors in x bring into y."""
        return (variance.view(*self.y.shape[:2], -1) @ self.column_energies.mT).flatten()

    def unit_hypotheses(self) -> list[bool]:
        """Whether the entries of x are alike in size (False), or their contributions to y."""
        energies = self.column_energies[self.column_energies > 0]
        return [False, True] if energies.max() > _UNEVEN**2 * energies.min() else [False]

    def _at(self, place: tuple[slice | Tensor, ...], A: Matrix) -> "Problem":
        noise_var = None if self.noise_var is None else self.noise_var[place]
        reading = self.reading and Reading._make(
            part[place] if isinstance(part, Tensor) else part for part in self.reading
        )
        return replace(self, A=A, y=self.y[place], noise_var=noise_var, reading=reading)


class Scaled:
    """`y` = `A` (relative ⊙ x / unit) + n: equal columns, and the same power for every signal.

    The problem's y is `size` times this one.

    Attributes:
        noise_var: as given, or where EM starts.
        least_noise: the floor of the noise variance, or None if it was given.
    """

    def __init__(self, problem: Problem, prior: Prior | None) -> None:
        self.in_own_units = prior is not None
        self.A, relative, gain = problem.A.equalized
        # Equalising would undo one variance per subband, or per image.
        if problem.settings.basis is not None or problem.settings.has_denoiser:
            self.A = problem.A.divided(gain.expand(-1, 1, problem.N))
            relative = torch.ones_like(gain)
        self.relative = relative.expand(-1, 1, problem.N)
        energies = problem.energies.view(*problem.y.shape[:2], 1)
        total = problem.column_energies.sum(-1, keepdim=True)
        x_power = (energies / total).clamp_min(0 if prior is None else prior.energy)
        self.unit = (x_power / WORKING_POWER).sqrt()
        self.size = gain * self.unit
        self.y = problem.y / self.size

        y_power = total / gain**2 * WORKING_POWER / problem.M
        own_power = energies / problem.M / self.size**2
        least_noise = LEAST_NOISE * own_power.maximum(LEAST_NOISE * y_power)
        self.noise_var = (FIRST_NOISE * y_power).expand_as(self.size)
        if problem.noise_var is not None:
            self.noise_var = (problem.noise_var / self.size**2).maximum(least_noise)
        self.least_noise = least_noise if problem.noise_var is None else None

    def scales(self, by_column: bool = False) -> tuple[Tensor, Tensor]:
        """The factors from the prior's x to that of `A`, and to the problem's.

        Args:
            by_column: whether the entries' contributions to y are alike, and not their sizes.
        """
        if self.in_own_units:
            return self.relative / self.unit, torch.ones_like(self.unit)
        # A column of zeros has no units, so its entry keeps those of x.
        seen = self.A.norms.reshape(-1, 1, self.relative.shape[-1]) > 0
        scale = torch.where(seen, 1.0, self.relative) if by_column else self.relative
        return scale, self.unit * scale / self.relative

    def in_single_precision(self) -> "Scaled":
        """The scaled problem in single precision, if that saves time."""
        if self.A.single is None:
            return self
        other = copy.copy(self)
        other.A = self.A.single
        for name in ("y", "relative", "unit", "noise_var"):
            setattr(other, name, narrowed(getattr(self, name)))
        return other
