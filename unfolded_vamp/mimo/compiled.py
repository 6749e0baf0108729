"""The detector's layers and search on whitened vectors: in the compiled kernel, or in PyTorch."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core import backend
from unfolded_vamp.core.tensors import energy, stacked
from unfolded_vamp.mimo.constellation import alphabet_of, bits_of, real_channel
from unfolded_vamp.mimo.guided_search import GuidedSearch
from unfolded_vamp.mimo.kernel_types import Searched, Symbols
from unfolded_vamp.mimo.tree_search import Found
from unfolded_vamp.network.backends.compiled import is_plain, layer_table
from unfolded_vamp.network.backends.kernel_types import MATCHED, ONLE
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.preprocessing import LinearModel

_KERNEL = "unfolded_vamp.mimo.kernel:detect"
_THREAD_ENTRIES = 2**15  # of the Gram matrices: a millisecond's work, which is worth a thread


def searched(
    network: Any | None, prior: GuidedSearch, H: Tensor, y: Tensor, is_soft: bool = True
) -> Found:
    """For H (B, M, N) and y (B, M) in double precision, with noise of unit variance.

    Args:
        network: whose layers guide the search. None is plain K-best search.
        prior: with the constellation, the number of paths and any a-priori LLRs.
        is_soft: False spares the kernel all but the best path.
    """
    layers = _layer_rows(network, prior)
    if layers is not None and is_plain(H, y, prior.prior_llr) and backend.chosen() != "torch":
        backend.note_backend("numba")
        return _by_kernel(backend.kernel(_KERNEL), layers, prior, H, y, is_soft)
    backend.note_backend("torch")
    A, y, noise_var = Dense(H), y[:, None], y.real.new_ones(len(y), 1, 1)
    if network is None:
        preprocessing = prior.preprocess(LinearModel(A, y, noise_var, is_average=False))
        return preprocessing.tree(preprocessing.start()).search(prior.paths)
    network = network.with_prior(prior)
    estimators = network.estimators(A, y, noise_var)
    *_, last = network.unfold(estimators)
    return estimators.preprocessing.tree(last.state.to_linear).search(prior.paths)


def _layer_rows(network: Any | None, prior: GuidedSearch) -> np.ndarray | None:
    """For each layer d, e and its least variance; or None if the kernel has no such layers."""
    if network is None:
        return np.empty((0, 3))
    table = layer_table(network.layers)
    if table is None or (table[:, 2:] != (ONLE, MATCHED)).any() or not is_plain(prior.log_floors):
        return None
    return np.column_stack([table[:, :2], [float(prior.floor(k)) for k in range(len(table))]])


def _by_kernel(
    kernel: Any, layers: np.ndarray, prior: GuidedSearch, H: Tensor, y: Tensor, is_soft: bool
) -> Found:
    alphabet = alphabet_of(prior.points)
    is_real = alphabet.levels.dtype.kind == "f"
    # The real form has half the noise, so its terms are twice those of the complex one.
    factor = 2 if is_real else 1
    gram = H.mH @ H * (factor * abs(alphabet.unit) ** 2)
    matched = (y[:, None] @ H.conj())[:, 0] * (factor * alphabet.unit.conjugate())
    if alphabet.bit_order is not None:
        gram, matched = real_channel(Dense(gram)).entries, stacked(matched)
    elif is_real:
        gram, matched = gram.real, matched.real
    B, N = matched.shape
    labels = bits_of(len(alphabet.levels)).astype(float)
    prior_llr = matched.real.new_zeros(B, N, labels.shape[1])
    if prior.prior_llr is not None:
        prior_llr = alphabet.to_entries(prior.prior_llr[:, 0]).double()
    inputs = [
        part.contiguous().numpy(force=True)
        for part in (gram, matched, factor * energy(y)[:, 0], prior_llr)
    ]
    symbols = Symbols(np.ascontiguousarray(alphabet.levels), labels, 1 / factor)
    found = Searched(
        np.ones((*prior_llr.shape, 3)),
        np.empty((B, N)),
        np.empty((B, N), np.int64),
        np.empty((B, 3)),
        np.empty_like(inputs[1]),
    )

    def work(rows: slice) -> None:
        own = Searched(*(part[rows] for part in found))
        kernel(*(part[rows] for part in inputs), symbols, layers, prior.paths, is_soft, own)

    threads = max(1, min(torch.get_num_threads(), B, gram.numel() // _THREAD_ENTRIES))
    if threads == 1:
        work(slice(None))
    else:
        with ThreadPoolExecutor(threads) as pool:  # for this call alone, since none survives a fork
            shares = [slice(k * B // threads, (k + 1) * B // threads) for k in range(threads)]
            list(pool.map(work, shares))
    odds, *others = map(torch.from_numpy, found)
    return Found(odds.log_(), *others)
