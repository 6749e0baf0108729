"""Which calls of a network with a controller its kernel covers, and the way there and back."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vamp.core import backend
from unfolded_vamp.core.residual import chi_square_bound
from unfolded_vamp.network.backends.compiled import has_hooks, is_plain, run_all
from unfolded_vamp.network.backends.kernel_types import Around, Array, Groups, Known, Weights
from unfolded_vamp.network.controller import WIDTH, Controller, can_control
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity, first_rho

_KERNEL = "unfolded_vamp.network.backends.kernel_controlled:groups"
_CHUNK = 16  # groups, which take long enough for a thread, and let the threads end together
_arounds: "WeakKeyDictionary[Dense, list[Around]]" = WeakKeyDictionary()


class Controlled(NamedTuple):
    """The kernel's result.

    Attributes:
        noise_var: of each group (K, G), as given or as estimated.
        is_crowded: for each group, whether it is still to get the second answer of crowded.py.
    """

    estimate: Estimate
    noise_var: Array
    is_crowded: Array


class ControlledPlan(NamedTuple):
    """A call of a network that the kernel covers."""

    weights: Weights
    known: Known
    reviews: bool

    @classmethod
    def of(cls, network: Any, inputs: Inputs, noise_var: Any) -> "ControlledPlan | None":
        """None if the call needs PyTorch. The layers must be plain, as `layer_table` shows."""
        A, prior = inputs.A, network.prior
        if network.basis is not None or type(prior) not in (BernoulliGaussian, UnknownSparsity):
            return None
        if A.real_domain or A.trainable or (len(A.shape) == 3 and type(A) is not Dense):
            return None
        if not can_control(network, A) or not is_plain(inputs.y, noise_var, _dense(A).entries):
            return None
        if (weights := _weights(network.controller)) is None:
            return None
        M, N = A.shape[-2:]
        reviews = inputs.snapshots > 1 and M < N and not network.training
        return cls(weights, _known(prior, M, N, len(network.layers)), reviews)

    def run(self, inputs: Inputs, noise_var: float | Tensor) -> Controlled:
        given = inputs.y.numpy(force=True)
        (K, S, M), L, N = given.shape, inputs.snapshots, inputs.N
        y = np.ascontiguousarray(given, np.promote_types(given.dtype, float)).reshape(K, -1, L, M)
        noise = np.ascontiguousarray(inputs.noise_array(noise_var)[:, ::L])
        variance, support = np.empty((2, K, S // L, L, N))
        out = Groups(
            np.empty(variance.shape, y.dtype), variance, support, np.empty((K, S // L, L), bool),
            np.empty(noise.shape), np.empty(noise.shape, bool),
        )  # fmt: skip
        kernel, first = backend.kernel(_KERNEL), 0
        for part in inputs.A.parts():
            jobs, arounds = [], _arounds_of(_dense(part))
            for k, around in enumerate(arounds, first):
                for start in range(0, S // L, _CHUNK):
                    place = (k, slice(start, start + _CHUNK))
                    data = (y[place], noise[place], Groups(*(each[place] for each in out)))
                    jobs.append(partial(kernel, around, self.weights, self.known, *data))
            first += len(arounds)
            run_all(jobs, _CHUNK, N * (M * M + N * WIDTH), self.known.layers, is_threaded=False)

        with np.errstate(over="ignore"):  # which then fails the check
            kinds = (given.dtype, given.real.dtype, given.real.dtype)
            parts = [each.astype(kind, copy=False) for each, kind in zip(out, kinds, strict=False)]
            sound = out.sound & np.isfinite(parts[1].sum(-1))
        mean, stated, p = (torch.from_numpy(each.reshape(*inputs.shape, N)) for each in parts)
        estimate = Estimate(
            mean, stated, p, explains_y=torch.from_numpy(sound.reshape(inputs.shape))
        )
        return Controlled(estimate, out.noise_var, out.is_crowded & self.reviews)


def _dense(A: Matrix) -> Dense:
    assert A.dense is not None
    return A.dense


def _known(prior: Any, M: int, N: int, layers: int) -> Known:
    facts = (layers, chi_square_bound(M))
    if type(prior) is UnknownSparsity:
        return Known(np.full(N, first_rho(M, N)), np.ones(N), False, prior.estimates_noise, *facts)
    parts = prior.as_tensors(torch.empty(0, dtype=torch.float64), N)
    rho, variance = (np.full(N, each.numpy()) for each in parts)
    return Known(rho, variance, True, False, *facts)


def _weights(controller: Controller) -> Weights | None:
    """Views of its parameters, unless it has a hook, a gradient or code of its own."""
    parts = dict(controller.named_children())
    if type(controller) is not Controller or "forward" in vars(controller):
        return None
    if has_hooks(controller) or any(
        type(each) is not nn.Linear or has_hooks(each) for each in parts.values()
    ):
        return None
    tensors = [
        getattr(parts[name.removesuffix("_bias")], "bias" if "_bias" in name else "weight")
        for name in Weights._fields
    ]
    if not is_plain(*tensors) or any(each.dtype != torch.float32 for each in tensors):
        return None
    return Weights(*(np.ascontiguousarray(each.numpy(force=True)) for each in tensors))


def _arounds_of(A: Dense) -> list[Around]:
    if A not in _arounds:
        _arounds[A] = list(_as_arrays(A))
    return _arounds[A]


def _as_arrays(A: Dense) -> Iterator[Around]:
    around, N = A.neighbourhood, A.shape[-1]
    for k, columns in enumerate(around.columns):
        onto = columns[:0, : len(columns)] if around.U is None else around.U[k].conj()
        parts = (columns, columns.mH, columns.mT, onto, around.norms[k, 0, 0])
        graphs = (around.graphs[k].view(2, N, N).mT, around.crowding[k, 0].mT)
        every = (*parts, *graphs, around.clusters[k], around.closeness[k])
        yield Around(*(np.ascontiguousarray(each.numpy(force=True)) for each in every))
