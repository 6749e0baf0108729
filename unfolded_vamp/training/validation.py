"""From a validation's signals to the calibration that a checkpoint carries."""

from typing import NamedTuple

from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.tensors import power
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network.calibration import Calibration, Familiar, VarianceMap, gain_of, sketch_of
from unfolded_vamp.problems.source import ProblemSource

_TRAINING_SIGNALS = 4096  # whose measurements show what is familiar


class Validated(NamedTuple):
    """Validation signals in rows, with the network's estimates."""

    y: Tensor
    x: Tensor
    mean: Tensor
    variance: Tensor


def calibrate(
    A: Matrix | None, source: ProblemSource | None, seen: Validated, noise_var: float
) -> Calibration | None:
    """What `recover` needs to know of a training.

    Args:
        A: the matrix, if there was just one.
        source: of more measurements like the validation's, if there is such.
    """
    if not (all_finite(seen.mean) and all_finite(seen.variance)):
        return None
    training = seen.y
    if source is not None:
        training = source.measure(source.training_signals()[:_TRAINING_SIGNALS])
    return Calibration(
        noise_var,
        1.0 if A is None else gain_of(A),
        None if A is None else sketch_of(A).cpu(),
        VarianceMap.fitted(seen.variance, power(seen.mean - seen.x)),
        Familiar.fitted(training, seen.y, same_matrix=A is not None),
    )
