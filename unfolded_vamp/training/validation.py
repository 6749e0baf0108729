"""From a validation's signals to the calibration that a checkpoint carries."""

from typing import NamedTuple

from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.calibration import (
    Calibration,
    MeasurementRange,
    VarianceMap,
    gain_of,
    sketch_of,
)
from unfolded_vamp.operators.matrix import Matrix


class Validated(NamedTuple):
    """Validation signals in rows, with the network's estimates."""

    y: Tensor
    x: Tensor
    mean: Tensor
    variance: Tensor


def calibrate(
    A: Matrix | None, training: Tensor, seen: Validated, noise_var: float
) -> Calibration | None:
    """What `recover` needs to know of a training.

    Args:
        A: the matrix, if there was just one.
        training: measurements in rows, like those that the training has seen.
    """
    if not (all_finite(seen.mean) and all_finite(seen.variance)):
        return None
    return Calibration(
        noise_var,
        1.0 if A is None else gain_of(A),
        None if A is None else sketch_of(A).cpu(),
        VarianceMap.fitted(seen.variance, power(seen.mean - seen.x)),
        MeasurementRange.fitted(training, seen.y, same_matrix=A is not None),
    )
