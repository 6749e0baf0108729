"""controller.py for one group, compiled by Numba.

Features lie in rows and entries in columns, so that every loop runs along the entries.
"""

import numpy as np

from unfolded_vamp.core.jit import decay, inner
from unfolded_vamp.network.backends.kernel_types import Around, Array, Weights
from unfolded_vamp.network.controller import OF_ENTRY, WIDTH

_ONE, _TWO = np.float32(1), np.float32(2)


@inner
def _affine(matrix: Array, values: Array, out: Array) -> None:
    """Add the product with one vector."""
    for i in range(len(matrix)):
        total = out[i]
        for k in range(len(values)):
            total += matrix[i, k] * values[k]
        out[i] = total


@inner
def _silu(values: Array, bias: Array) -> None:
    for i in range(len(values)):
        shift = bias[i]
        for j in range(values.shape[1]):
            value = values[i, j] + shift
            values[i, j] = value / (_ONE + decay(value))


@inner
def _linear(matrix: Array, values: Array, bias: Array, out: Array) -> None:
    np.dot(matrix, values, out)
    for i in range(len(out)):
        shift = bias[i]
        for j in range(out.shape[1]):
            out[i, j] += shift


@inner
def control(
    weights: Weights, around: Around, of_columns: Array, inputs: Array, of_group: Array,
    support: Array, work: Array, outputs: Array,
) -> Array:  # fmt: skip
    """`Controller.forward`, up to its last linear maps. Returns the three for the whole group.

    Args:
        of_columns: what the features of the columns add to the first hidden layer.
        inputs: the entries' features, and below them the state, which is updated.
        work: (5 WIDTH, N).
        outputs: gets the seven for each entry.
    """
    N = len(support)
    own, heard, gate = work[:WIDTH], work[3 * WIDTH : 4 * WIDTH], work[4 * WIDTH :]
    state = inputs[OF_ENTRY:]
    bias = weights.of_entry_bias.copy()
    _affine(weights.of_group, of_group, bias)
    np.dot(weights.of_entry, inputs, own)
    for i in range(WIDTH):
        for j in range(N):
            own[i, j] += of_columns[i, j]
    _silu(own, bias)

    count = np.float32(0.5)
    for j in range(N):
        count += support[j]
    pooled = np.empty(2 * WIDTH, np.float32)
    for i in range(WIDTH):
        total = active = np.float32(0)
        for j in range(N):
            total += own[i, j]
            active += own[i, j] * support[j]
        pooled[i], pooled[WIDTH + i] = total / N, active / count
    whole = weights.pool_bias.copy()
    _affine(weights.pool, pooled, whole)
    for i in range(WIDTH):
        whole[i] /= _ONE + decay(whole[i])

    for graph in range(2):
        np.dot(own, around.graphs[graph], work[(1 + graph) * WIDTH : (2 + graph) * WIDTH])
    np.dot(weights.mix, work[: 3 * WIDTH], heard)
    np.dot(weights.gate, own, gate)
    for i in range(WIDTH):
        of_whole, shift = whole[i], weights.gate_bias[i] + _ONE
        for j in range(N):
            new = _TWO / (_ONE + decay(_TWO * (heard[i, j] + of_whole))) - _ONE
            state[i, j] += (new - state[i, j]) / (_ONE + decay(gate[i, j] + shift))
    _linear(weights.to_entry, state, weights.to_entry_bias, outputs)
    for_group = weights.to_group_bias.copy()
    _affine(weights.to_group, whole, for_group)
    return for_group


@inner
def doubt(weights: Weights, inputs: Array, work: Array, outputs: Array) -> None:
    """`Controller.doubts`. The first two rows of `inputs` hold its features."""
    for i in range(WIDTH + 2):
        row = OF_ENTRY + i if i < WIDTH else i - WIDTH
        for j in range(inputs.shape[1]):
            work[i, j] = inputs[row, j]
    reviewed = work[2 * WIDTH : 2 * WIDTH + len(weights.review)]
    np.dot(weights.review, work[: WIDTH + 2], reviewed)
    _silu(reviewed, weights.review_bias)
    _linear(weights.to_doubt, reviewed, weights.to_doubt_bias, outputs[: len(weights.to_doubt)])
