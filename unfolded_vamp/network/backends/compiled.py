"""Which calls of a network the compiled kernel covers, and the way there and back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from importlib import import_module
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.overrides import has_torch_function

from unfolded_vamp.core import backend
from unfolded_vamp.core.residual import chi_square_bound
from unfolded_vamp.core.tracing import any_transformed, is_traced
from unfolded_vamp.network.backends.kernel_types import (
    BLAS_FROM,
    Array,
    Check,
    Finding,
    Mixture,
    Spectral,
)
from unfolded_vamp.network.estimators import unit_of
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.layer import CLIPPINGS, DAMPINGS, VAMPLayer, schedule
from unfolded_vamp.network.residual_check import leeway_of
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.base import Prior, Rescaled
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.network_prior import NetworkPrior, at_layer, whitening_of
from unfolded_vamp.priors.scale_mixture import ScaleMixture
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

_KERNEL = "unfolded_vamp.network.backends.kernel:layers"
_CHUNK = 256  # signals. BLAS copies A for each product, which then costs under a tenth
_THREAD_WORK = 10**7  # multiplications, which outweigh the start of a thread
_LEAST_ENTRIES = 2000  # of a matrix in all layers. Smaller ones PyTorch takes faster, all at once
_MOST_TABLES = 64
_ONE = np.ones(1)
_FROZEN = (BernoulliGaussian, UnknownSparsity)  # priors that cannot change between two calls
_arguments_for: "WeakKeyDictionary[Dense, tuple[Any, list[Any]]]" = WeakKeyDictionary()
_tables: dict[tuple[Any, ...], Array] = {}  # since `schedule` takes as long as a signal's layers


def _hook_tables() -> tuple[Any, list[Any]]:
    """PyTorch cannot be asked for hooks, so register some, and see where they go."""
    module = nn.Module()
    registrations = (module.register_forward_hook, module.register_forward_pre_hook)
    registrations += (register_module_forward_hook, register_module_forward_pre_hook)  # type: ignore
    tables = []
    for register in registrations:
        with register(lambda *_: None) as handle:
            tables.append(handle.hooks_dict_ref())
    names = [name for name, value in vars(module).items() if any(value is each for each in tables)]
    return itemgetter(*names), tables[2:]


OWN_HOOKS, GLOBAL_HOOKS = _hook_tables()


def has_hooks(module: nn.Module) -> bool:
    return any(OWN_HOOKS(vars(module)))


def is_plain(*values: Any) -> bool:
    """Whether these are ordinary tensors or numbers, which no tool of PyTorch's is watching."""
    tensors = [each for each in values if isinstance(each, Tensor)]
    if is_traced() or torch.jit.is_tracing() or has_torch_function(tensors):
        return False
    if torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
        return False
    return not any_transformed(tensors) and all(
        type(each) in (Tensor, nn.Parameter) and each.is_cpu and unpack_dual(each).tangent is None
        for each in tensors
    )


@lru_cache(maxsize=_MOST_TABLES)
def _spike_and_slab(rho: float, variance: float) -> Mixture:
    weights = np.array([[[1 - rho], [rho]]])
    return Mixture(weights, np.array([[0, variance]]), np.ones((1, 1)), False)


def mixture_of(prior: Prior, N: int) -> Mixture | None:
    """For the two classes whose posterior the kernel repeats. A subclass may have another."""
    if type(prior) is BernoulliGaussian:
        return None if prior.is_per_entry else _spike_and_slab(prior.rho, prior.variance)
    if type(prior) is not ScaleMixture or not is_plain(prior.logits, prior.log_variances):
        return None
    weights = np.atleast_2d(prior.logits.double().softmax(-1).numpy(force=True)).T
    variances = np.append(0, prior.variances.numpy(force=True))
    scale = np.ones(1) if prior.scale is None else prior.scale.double().numpy(force=True)
    if (prior.logits.dim() > 1 and weights.shape[1] != N) or (
        prior.scale is not None and len(scale) != N
    ):
        return None  # so that PyTorch names the mismatch
    return Mixture(weights[None].copy(), variances[None], scale[None] ** 2, prior.nonnegative)


def spectral_of(A: Dense, index: int = 0) -> Spectral:
    U, w, B = A.spectrum_arrays
    return Spectral(U[index], w[index, 0], B[index])


def scaled(prior: Mixture, scale: Array, dtype: Any) -> Mixture:
    """The prior of scale ⊙ x. Its size goes into the variances, which are in double precision."""
    squares = prior.squares * np.square(scale, dtype=float)
    size = squares.max()
    weights = prior.weights.copy()  # which EM changes in place
    return Mixture(
        weights, prior.variances * size, (squares / size).astype(dtype), prior.nonnegative
    )


class Plan(NamedTuple):
    """A call of a network that the kernel covers."""

    layers: Array
    prior: Mixture
    basis: Tensor | None
    unit: float
    equalize: bool
    leeway: float
    finds: UnknownSparsity | None  # the prior, if signals may find their own
    key: Any  # all but A that decides the kernel's arguments, or None if that is not known

    @classmethod
    def of(cls, network: Any, layers: Array, inputs: Inputs, noise_var: Any) -> "Plan | None":
        """None if the call needs PyTorch. `layers` is from `layer_table`."""
        A, prior = inputs.A, network.layer_prior
        if network.variances == "individual" or network.likelihood is not None:
            return None
        if type(A) is not Dense or A.trainable:
            return None
        K, S, M = inputs.y.shape
        if K > 1 and S * inputs.N * len(layers) < _LEAST_ENTRIES:
            return None
        if inputs.snapshots > 1 or network.basis is not None:
            return None
        if network.controller is not None and K > 1:
            return None
        key = (prior, network.equalize) if type(prior) in _FROZEN else None
        finds = prior if type(prior) is UnknownSparsity else None
        prior = prior if finds is None else finds.first(M, inputs.N)
        basis, mean = whitening_of(prior) or (None, None)
        if mean is not None or (basis is not None and basis.shape != (inputs.N,)):
            return None
        if A.dtype.is_complex and (type(prior) is not BernoulliGaussian or A.real_domain):
            return None
        if not is_plain(A.entries, inputs.y, noise_var, basis):
            return None
        is_layered = isinstance(prior, NetworkPrior | Rescaled)
        priors = [at_layer(prior, k) for k in range(len(layers))] if is_layered else [prior]
        mixture = _joined([mixture_of(each, inputs.N) for each in priors])
        if mixture is None:
            return None
        unit = float(unit_of(prior, inputs.y))
        return cls(layers, mixture, basis, unit, network.equalize, leeway_of(prior), finds, key)

    def run(self, inputs: Inputs, noise_var: float | Tensor, all_layers: bool = False) -> Estimate:
        """The estimate, with its `explains_y`."""
        given = np.ascontiguousarray(inputs.y.numpy(force=True))
        y = given.view(given.real.dtype)
        (K, S, M), parts = y.shape, given.itemsize // y.itemsize
        N, noise, kernel = parts * inputs.N, inputs.noise_array(noise_var), backend.kernel(_KERNEL)
        posterior = np.empty((3, K * S, N), y.dtype)
        means = np.empty((len(self.layers) if all_layers else 0, K * S, N), y.dtype)
        sound = np.empty(K * S, bool)
        index = 0
        for group in inputs.A.parts():
            jobs: list[Callable[[], None]] = []
            for A, *of_matrix in self._arguments(group, y.dtype):
                for start in range(0, S, _CHUNK):
                    place = (index, slice(start, start + _CHUNK))
                    data = (y[place], noise[place], self.layers)
                    results = (posterior, means, sound, index * S + start)
                    jobs.append(partial(kernel, A, *data, *of_matrix, *results))
                index += 1
            run_all(jobs, min(S, _CHUNK), M * N, len(self.layers))
        shape = (*inputs.shape, N)
        mean, *others = posterior.reshape(3, *shape)
        found = [
            mean.view(given.dtype),
            *(np.ascontiguousarray(each[..., ::parts]) for each in others),
        ]
        layer_means = None
        if all_layers:
            layer_means = torch.from_numpy(means.reshape(-1, *shape).view(given.dtype))
        mean, variance, support = map(torch.from_numpy, found)
        explains_y = torch.from_numpy(sound.reshape(inputs.shape))
        return Estimate(mean, variance, support, layer_means, explains_y=explains_y)

    def _arguments(self, group: Any, dtype: Any) -> Iterable[tuple[Any, ...]]:
        """`_kernel_arguments`, which a prepared matrix keeps for the next call with this prior."""
        if self.key is None or not group.constant:
            return self._kernel_arguments(group, dtype)
        kept = _arguments_for.get(group)
        if kept is None or kept[0] != self.key:
            kept = _arguments_for[group] = (self.key, list(self._kernel_arguments(group, dtype)))
        return kept[1]

    def _kernel_arguments(self, group: Any, dtype: Any) -> Iterator[tuple[Any, ...]]:
        """As `estimators_for`: for each matrix, the kernel's arguments that depend on it."""
        M, N = group.shape[-2:]
        matrices = group.entries.numpy(force=True).reshape(-1, M, N)
        basis = _ONE
        if self.basis is not None:
            group = group.times(self.basis.to(group.dtype))
            basis = self.basis.numpy(force=True)
        scales = gains = None
        if self.equalize:
            group, *factors = group.equalized
            scales, gains = (each.numpy().astype(float) for each in factors)
        for k, entries in enumerate(matrices):
            scale = (_ONE if scales is None else scales[k, 0]) / self.unit
            size = (1.0 if gains is None else float(gains[k, 0, 0])) * self.unit
            to_x = np.empty(N, dtype)
            to_x[:] = basis / scale
            finding = Finding(0.0, False)
            if self.finds is not None:
                gain = float(np.square(entries.ravel().view(dtype)).sum(dtype=float)) / M
                finding = Finding(
                    gain * self.finds.first(M, N).energy, self.finds.guess is not None
                )
            prior = scaled(self.prior, scale, dtype)
            A = spectral_of(group, k)
            if np.iscomplexobj(entries):
                A = Spectral(_real_form(A.U), A.w.repeat(2), _real_form(A.B))
                squares = prior.squares.repeat(2, 1) if prior.squares.size > 1 else prior.squares
                prior, to_x = prior._replace(squares=squares, parts=2), to_x.repeat(2)
                entries = _real_form(entries)
            check = Check(np.ascontiguousarray(entries), chi_square_bound(M), self.leeway)
            yield A, prior, size, to_x, finding, check


def _real_form(matrix: Array) -> Array:
    """For vectors in which real and imaginary parts take turns, as they do in memory."""
    rows = np.stack([matrix.conj(), 1j * matrix.conj()], 1)
    return np.ascontiguousarray(rows).view(matrix.real.dtype).reshape(2 * len(matrix), -1)


def layer_table_of(network: Any) -> Array | None:
    return layer_table(network.layers) if network.is_plain else None


def layer_table(layers: Any) -> Array | None:
    """The kernel's table of the layers, unless one has a hook, a gradient or code of its own."""
    if is_traced() or backend.chosen() == "torch" or any(GLOBAL_HOOKS):
        return None
    wants_gradient = torch.is_grad_enabled()
    settings = []
    for layer in layers:
        own = vars(layer)
        if type(layer) is not VAMPLayer or any(OWN_HOOKS(own)):
            return None
        if "forward" in own or "estimate" in own or "denoise" in own:
            return None
        shift = layer.shift
        if type(shift) is not nn.Parameter or (wants_gradient and shift.requires_grad):
            return None
        settings.append((*shift.tolist(), own["start"], own["damping"], own["clipping"]))
    key = (shift.dtype, *settings)
    if (table := _tables.get(key)) is None:
        d, e = (part.tolist() for part in schedule(list(layers)))
        kinds = [(DAMPINGS.index(each.damping), CLIPPINGS.index(each.clipping)) for each in layers]
        if len(_tables) > _MOST_TABLES:
            _tables.clear()
        table = _tables[key] = np.column_stack([d, e, kinds])
    return table


def _joined(parts: list[Any]) -> Mixture | None:
    """The layers' priors, if they differ only in their weights and variances."""
    first = parts[0]
    if len(parts) == 1 or any(part is None for part in parts):
        return first if len(parts) == 1 else None
    for part in parts:
        alike = part.weights.shape == first.weights.shape and part.nonnegative == first.nonnegative
        if not (alike and np.array_equal(part.squares, first.squares)):
            return None
    weights = np.concatenate([part.weights for part in parts])
    variances = np.concatenate([part.variances for part in parts])
    return first._replace(weights=weights, variances=variances)


def run_all(
    jobs: Sequence[Callable[[], None]],
    signals: int,
    entries: int,
    layers: int,
    is_threaded: bool = True,
) -> None:
    """On PyTorch's number of threads. Those that find no job go to BLAS, if it `is_threaded`."""
    if len(jobs) == 1 and not _uses_blas(signals, entries):
        return jobs[0]()
    threads = torch.get_num_threads()
    work = len(jobs) * signals * entries * layers
    workers = min(threads, len(jobs)) if work > _THREAD_WORK else 1
    with blas_threads(threads // workers if is_threaded else 1, signals, entries):
        if workers == 1:
            for job in jobs:
                job()
            return
        pool = ThreadPoolExecutor(workers)  # for this call alone, since none survives a fork
        try:
            list(pool.map(lambda job: job(), jobs))
        finally:
            pool.shutdown(cancel_futures=True)


def blas_threads(threads: int, signals: int, entries: int) -> AbstractContextManager[None]:
    """For products of so many signals with a matrix of so many entries, if they go to BLAS."""
    if not _uses_blas(signals, entries):
        return nullcontext()
    return import_module("unfolded_vamp.core.jit").blas_limit(threads)


def _uses_blas(signals: int, entries: int) -> bool:
    return signals >= BLAS_FROM[0] or entries >= BLAS_FROM[1]
