"""The solvers of `recover` with a basis: VAMP in subbands, and a Wiener filter where that fails.

With missing pixels, or a blur in the DCT basis, entries of one subband are measured in wholly
different degrees. No shared variance then describes them, but a Gaussian prior needs none. So the
Wiener filter has a Gaussian for each subband, and is tuned by its evidence (MacKay, 1992).
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.imaging.checks import variation
from unfolded_vamp.linalg.krylov import solve, steps
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree
from unfolded_vamp.recovery.extension import Basis
from unfolded_vamp.recovery.problem import (
    LEAST_NOISE,
    WORKING_POWER,
    Problem,
    Scaled,
)
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver, Solvers
from unfolded_vamp.recovery.solvers.gibbs import Gibbs
from unfolded_vamp.recovery.solvers.vdamp import MmvVamp, Vdamp

_ACCURACY = 1e-3  # of the solver's squared residual, as a share of what the noise causes
_HARMLESS = 0.05  # of the error. So much noise costs next to nothing, and the solver is far faster
_OWN = 0.25  # a coefficient's own weight in its local variance: with more, it would confirm itself
_FLOOR = 0.02  # of a subband's variance, so that no coefficient is pinned to zero
_PACE = 100.0  # the most that a variance changes in one step, so that the solver can follow
_UNMEASURED = 0.02  # of a typical energy. Coarse wavelets stay above it if pixels miss at random
_DENSER = 1.2  # times the ℓ1 norm of least squares. Sound estimates of photographs have 0.3 to 1.05
_SPARSER = 0.9  # times that norm. An estimate above it has not found a sparse image,
_ROUGHER = 1.03  # and then has removed no aliasing if its total variation is this much larger
_LEAST_SQUARES_STEPS = 10  # of conjugate gradients. A Fourier mask needs two


class _InBasis(Vdamp):
    def can_solve(self, problem: Problem) -> bool:
        return super().can_solve(problem) and not _has_holes(problem)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        for solution in super().solve(problem, earlier):
            if problem.settings.prior is None:
                solution.flag(_is_denser_than_least_squares(problem, solution.mean), Flag.REFUTED)
            yield solution


class _JointInBasis(_InBasis, MmvVamp):
    """The same for signals that share a support."""


class Wiener(Solver):
    """The parameters move until y looks like a problem that is drawn from them."""

    name = "wiener"

    def can_solve(self, problem: Problem) -> bool:
        return problem.settings.basis is not None and problem.settings.prior is None

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        settings = problem.settings
        bands = settings.bands
        assert bands is not None and settings.basis is not None
        S = problem.count
        scaled = Scaled(problem, None)
        A = scaled.A
        columns = power(A.norms).flatten()
        variance = scaled.y.real.new_full((1, S, problem.N), WORKING_POWER)
        noise_var = scaled.noise_var / (1 if scaled.least_noise is None else _PACE)
        x_probe = signs(1, problem.N, A.dtype, A.device)
        noise_probe = signs(1, problem.M, A.dtype, A.device, seed=1)
        x = scaled.y.new_zeros(1, 2 * S, problem.N)  # of the real problems, and then of drawn ones
        harmless = torch.zeros_like(noise_var)
        for n_iter in range(1, settings.max_iter + 1):  # noqa: B007
            settings.advance()
            drawn = x_probe * variance.sqrt()
            y = torch.cat([scaled.y, A.forward(drawn) + noise_probe * noise_var.sqrt()], 1)
            before = x
            noise = noise_var.maximum(harmless).repeat(1, 2, 1)
            x = _filtered(A, y, variance.repeat(1, 2, 1), noise, columns, x)
            # An entry is no better known than if all others were given, which tells in a hole.
            error = bands.pooled(power(x[:, S:] - drawn))
            error = error.maximum(1 / (1 / variance + columns / noise_var))
            harmless = _HARMLESS * error.mean(-1, keepdim=True)
            converged = energy((x - before)[:, :S])[..., 0] < settings.tol * error.sum(-1)
            if converged.all():
                break
            variance = variance * _factor(bands.pooled(power(x)))
            if scaled.least_noise is not None:
                noise_var = noise_var * _factor(energy(y - A.forward(x)))
                noise_var = noise_var.maximum(scaled.least_noise)

        # What A barely sees, such as a scene past its frame, must not raise its whole subband.
        seen = columns**2 / bands.pooled(columns**2).clamp_min(torch.finfo(columns.dtype).tiny)
        error = bands.pooled(seen * power(x[:, S:] - drawn))
        error = error.maximum(1 / (1 / variance + columns / noise_var))
        x = x[:, :S]
        if settings.basis.shifts:
            noise = noise_var.maximum(harmless)
            x = _cycle_spun(A, scaled.y, x, variance, noise, bands.pooled(columns), settings.basis)
        posterior = Posterior(x, error, torch.ones_like(error)).scaled(scaled.unit)
        solution = Solution.of(problem, posterior, noise_var * scaled.size**2, n_iter)
        solution.flag(~converged[0], Flag.UNFINISHED)
        yield solution


def _cycle_spun(
    A: Matrix,
    y: Tensor,
    x: Tensor,
    variance: Tensor,
    noise_var: Tensor,
    columns: Tensor,
    basis: Basis,
) -> Tensor:
    """The mean of the filters in shifted bases, with each variance taken from its neighbours.

    The local variances are those of Mihçak et al. (1999). Together the two gain some 2 dB.
    """
    images = []
    for shift in ((0,) * len(basis.sides), *basis.shifts):
        shifted = _Shifted(A, basis, shift)
        start = basis.analyse(basis.rolled(basis.forward(x), shift))
        context = basis.context(power(start))
        assert context is not None
        local = context.lerp(power(start), _OWN) + _FLOOR * variance
        found = _filtered(shifted, y, local, noise_var, columns, start, _ACCURACY / 10)
        images.append(basis.rolled(basis.forward(found), shift, -1))
    return basis.analyse(torch.stack(images).mean(0))


class _Shifted(MatrixFree):
    """A, for the coefficients of the shifted image."""

    def __init__(self, A: Matrix, basis: Basis, shift: tuple[int, ...]) -> None:
        super().__init__(A.shape, A)
        self.A = A
        self.basis = basis
        self.shift = shift

    def forward(self, x: Tensor) -> Tensor:
        image = self.basis.rolled(self.basis.forward(x), self.shift, -1)
        return self.A.forward(self.basis.analyse(image))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.basis.adjoint(self.basis.rolled(self.basis.dual(self.A.adjoint(y)), self.shift))


def _filtered(
    A: Matrix,
    y: Tensor,
    variance: Tensor,
    noise_var: Tensor,
    columns: Tensor,
    start: Tensor,
    accuracy: float = _ACCURACY,
) -> Tensor:
    """(Aᴴ A + σn² / variance)⁻¹ Aᴴ y, by conjugate gradients with the diagonal taken out."""
    ratio = noise_var / variance
    root = (columns + ratio).rsqrt()

    def multiply(u: Tensor) -> Tensor:
        return root * (A.adjoint(A.forward(root * u)) + ratio * root * u)

    tolerance = accuracy * noise_var * (ratio * root**2).sum(-1, keepdim=True)
    return root * solve(multiply, root * A.adjoint(y), tolerance, start / root)[0]


def _factor(energies: Tensor) -> Tensor:
    real, drawn = energies.chunk(2, 1)
    return (real / drawn).nan_to_num(1).clamp(1 / _PACE, _PACE)


def _is_denser_than_least_squares(problem: Problem, x: Tensor) -> Tensor:
    """For each signal, whether plain least squares fits y as well, and is sparser or smoother.

    Under Cartesian lines, few coefficients alias onto each other, so their error is far from
    Gaussian. EM may then take it for signal, and the estimate grows in the null space of A.
    """
    assert problem.settings.bands is not None
    A, y = problem.A, problem.y
    plain = torch.zeros_like(x)
    squared_residual = energy(problem.residual(x))
    gradient = A.adjoint(y)
    search = steps(lambda v: A.adjoint(A.forward(v)), gradient, LEAST_NOISE**2 * energy(gradient))
    for length, direction, _ in islice(search, _LEAST_SQUARES_STEPS):
        plain += (length * direction)[0]
    details = problem.settings.bands.labels > 0
    ours, theirs = (each[:, details].abs().sum(-1) for each in (x, plain))
    denser = ours > _DENSER * theirs
    if (basis := problem.settings.basis) is not None and len(basis.sides) == 2:
        images = basis.forward(torch.cat([x, plain])).view(-1, 1, *basis.sides)
        our_variation, their_variation = variation(images).chunk(2)
        denser |= (ours > _SPARSER * theirs) & (our_variation > _ROUGHER * their_variation)
    return denser & (energy(problem.residual(plain)) <= squared_residual)[:, 0]


def _has_holes(problem: Problem) -> bool:
    """Whether wavelets of one subband are measured in wholly different degrees."""
    basis = problem.settings.basis
    bands = problem.settings.bands
    if basis is None or bands is None or not basis.shifts or problem.settings.prior is not None:
        return False
    energies = problem.column_energies
    coarse = bands.spread(bands.sizes) < bands.sizes.max() / 1.5  # all but the finest level
    if (coarse & (energies < _UNMEASURED * bands.pooled(energies))).any():
        return True
    # Or single pixels are missing. For a mask Aᴴ A is diagonal, so that any probe shows it.
    probes = signs(2, problem.N, problem.y.dtype, problem.y.device)
    images = basis.dual(problem.A.adjoint(problem.A.forward(basis.analyse(probes))))
    first, second = (probes * images)[0].real
    is_mask = energy(first - second) < _UNMEASURED * energy(first)
    return bool(is_mask and first.min() < _UNMEASURED * first.mean())


SOLVERS: Solvers = [
    (_InBasis(), Flag.UNSOLVED),
    (_JointInBasis(), Flag.UNSOLVED),
    (Wiener(), Flag.FAILED),
    (Gibbs(), Flag.FAILED | Flag.APPROXIMATE),
]
