"""Where a network with `variances="adaptive"` keeps individual variances, and uses its controller.

Elsewhere its layers run with one average variance, their own d and e, and two products each.
"""

from typing import Any

import torch

from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.network.controller import WIDTH
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.bernoulli_gaussian import is_spike_and_slab
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

_MOST_WORK = 2**28  # multiplications for one signal and layer: about a second for all layers
_MANY_ROWS = 100  # from which the variances of an incoherent matrix differ too little to matter
COHERENT = 0.5  # the correlation of two whitened columns. Random ones with 100 rows stay below


def can_control(network: Any, A: Matrix) -> bool:
    """Whether the controller knows the network's prior, and can afford A."""
    prior = network.prior
    if network.variances != "adaptive" or network.likelihood is not None:
        return False
    if not (isinstance(prior, UnknownSparsity) or is_spike_and_slab(prior)):
        return False
    return is_affordable(*A.shape[-2:]) and A.dense is not None


def is_affordable(M: int, N: int) -> bool:
    return N * (min(M, N) ** 2 + N * WIDTH) <= _MOST_WORK


def is_controlled(network: Any, A: Matrix, snapshots: int = 1) -> bool:
    return can_control(network, A) and controller_pays(A, snapshots)


def controller_pays(A: Matrix, snapshots: int) -> bool:
    """For a dense A. The snapshots of a group share the cost, so for them it always does."""
    assert A.dense is not None
    if snapshots > 1 or A.shape[-2] < _MANY_ROWS or A.device == torch.device("meta"):
        return True
    if is_traced() and "equalized" not in vars(A.dense):  # a graph cannot look at A
        return True
    equalized = A.dense.equalized.matrix
    if is_traced() and "largest_coherence" not in vars(equalized):
        return True
    return equalized.largest_coherence > COHERENT


def footprint(M: int, N: int, snapshots: int) -> int:
    """About how many numbers a controlled layer works on, for each snapshot."""
    return N * (min(M, N) + WIDTH + 4 * snapshots) // snapshots
