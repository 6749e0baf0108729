"""From a validation's signals to the calibration that a checkpoint carries."""

from typing import NamedTuple

from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.tensors import power
from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.network.calibration import Calibration, Familiar, VarianceMap, gain_of, sketch_of
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.problems.source import ProblemSource

_TRAINING_SIGNALS = 4096  # whose measurements show what is familiar


class Validated(NamedTuple):
    """Validation signals in rows, with the network's estimates."""

    y: Tensor
    x: Tensor
    mean: Tensor
    variance: Tensor


def calibrate(
    network: UnfoldedVAMP, source: ProblemSource, seen: Validated, noise_var: float, only_seen: bool
) -> Calibration | None:
    """None for a network that learned only its d and e on random problems, and so is general.

    Args:
        only_seen: whether the signals came from a user's loader, so that `source` knows none.
    """
    general = source.matrix is None and not source.pools and network.prior.whitening is None
    if general or not (all_finite(seen.mean) and all_finite(seen.variance)):
        return None
    A = None if source.matrix is None else DenseMatrix(source.matrix)
    training = (
        seen.y if only_seen else source.measure(source.training_signals()[:_TRAINING_SIGNALS])
    )
    return Calibration(
        noise_var,
        1.0 if A is None else gain_of(A),
        None if A is None else sketch_of(A),
        VarianceMap.fitted(seen.variance, power(seen.mean - seen.x)),
        Familiar.fitted(training, seen.y, same_matrix=A is not None),
    )
