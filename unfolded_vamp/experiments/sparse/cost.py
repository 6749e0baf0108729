"""What the controller costs on a problem, so that the defaults of a run take minutes at any size.

The estimate is a formula and no measurement, so that a run repeats on any machine.
"""

from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.network.controller import controller_pays, footprint, is_affordable
from unfolded_vamp.network.inputs import in_basis
from unfolded_vamp.operators.matrix import Dense

# Seconds of one core, for 16 layers and their gradient.
_PER_NUMBER = 1e-6
_PER_PRODUCT = 8e-9
_PER_STEP = 0.2  # of PyTorch's own work, whatever the sizes
_STEP = 0.25  # for the signals of a step
_TRAINING = 150.0  # which leaves the other half of five minutes to validations and the table
_ROW = 25.0  # as the gradient counts. A row of the table takes a third of that
_BATCH = (2, 32)


def uses_controller(source: ProblemSource) -> bool:
    """Whether a network with adaptive variances keeps individual ones on these problems."""
    if source.data.likelihood is not None or not is_affordable(source.data.M, source.atoms):
        return False
    A = in_basis(Dense(source.fixed_matrix()), source.basis)[0]
    return controller_pays(A, source.data.snapshots)


def batch_size(source: ProblemSource) -> int:
    """How many groups a training step gets."""
    return min(max(round(_STEP / _seconds(source)), _BATCH[0]), _BATCH[1])


def affordable_steps(source: ProblemSource) -> int:
    return max(1, int(_TRAINING / (_PER_STEP + batch_size(source) * _seconds(source))))


def affordable_problems(source: ProblemSource) -> int:
    """For one row of a table."""
    return max(2, int(_ROW / _seconds(source)))


def _seconds(source: ProblemSource) -> float:
    """For one group."""
    M, N, L = source.data.M, source.atoms, source.data.snapshots
    parts = 2 if source.dtype.is_complex else 1
    numbers, products = L * footprint(M, N, L), min(M, N) ** 2 * N
    return parts * _PER_NUMBER * numbers + parts**2 * _PER_PRODUCT * products
