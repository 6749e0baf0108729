"""The compiled kernel equals PyTorch where it runs, and leaves all else to it."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info
from torch.autograd import forward_ad
from torch.nn.modules.module import register_module_forward_hook

from tests.helpers import ROOT, flat, problem, python
from unfolded_vamp import (
    BernoulliGaussian,
    InputError,
    LayeredMixture,
    ScaleMixture,
    UnfoldedVAMP,
    UnknownSparsity,
    VAMPLayer,
    last_backend,
    load_pretrained,
    recover,
    use_backend,
)
from unfolded_vamp.core import backend, jit
from unfolded_vamp.core.jit import Compiled
from unfolded_vamp.network.layer import CLIPPINGS, DAMPINGS
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.recovery.orthogonal_least_squares import sparse_fit
from unfolded_vamp.recovery.solvers import em_kernel


@pytest.fixture(autouse=True, scope="module")
def also_for_tiny_matrices():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("unfolded_vamp.network.backends.compiled._LEAST_ENTRIES", 0)
        yield


@pytest.fixture(autouse=True)
def inference():
    with torch.no_grad(), use_backend("numba"):
        yield


def by_both(call):
    with use_backend("torch"):
        expected = call()
        assert last_backend() == "torch"
    with use_backend("numba"):
        found = call()
        assert last_backend() == "numba"
    return found, expected


def prior_of(kind, N, layers, random):
    weights = torch.rand(N, 3, generator=random) / 8 + 0.01
    scale = torch.rand(N, generator=random) + 0.3
    examples = torch.randn(20, N, generator=random) * (torch.rand(20, N, generator=random) < 0.4)
    return {
        "slab": lambda: BernoulliGaussian(0.2, 2.0),
        "dense": lambda: BernoulliGaussian(1.0),
        "mixture": lambda: ScaleMixture([0.05, 1, 6], weights[0]),
        "per entry": lambda: ScaleMixture([0.05, 1, 6], weights, scale=scale),
        "non-negative": lambda: ScaleMixture([0.05, 1, 6], weights[0], nonnegative=True),
        "layered": lambda: _varied(LayeredMixture(examples + 1e-3, layers)),
    }[kind]()


def _varied(prior):
    for k, mixture in enumerate(prior.mixtures):
        mixture.log_variances.data += 0.2 * k
    return prior


def relative(found, expected):
    missed, whole = (each.abs().double().norm() for each in (found - expected, expected))
    return float(missed / whole.clamp_min(1e-300))


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    batch=st.sampled_from([(), (1,), (3,), (5,), (2, 1), (3, 4)]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    kind=st.sampled_from(["slab", "dense", "mixture", "per entry", "non-negative", "layered"]),
    layers=st.lists(
        st.tuples(
            st.floats(0.2, 1),
            st.floats(0.6, 2),
            st.sampled_from(DAMPINGS),
            st.sampled_from(CLIPPINGS),
        ),
        min_size=1,
        max_size=4,
    ),
    equalize=st.booleans(),
    exponents=st.tuples(st.sampled_from([0, 0, -6, 6]), st.sampled_from([0, 0, -7, 7])),
    snr_db=st.sampled_from([5, 20, 35]),
    seed=st.integers(0, 1000),
)
def test_the_kernel_is_the_network(
    shape, batch, dtype, kind, layers, equalize, exponents, snr_db, seed
):
    random = torch.Generator().manual_seed(seed)
    (M, N), (gain, unit) = shape, (10.0**each for each in exponents)
    prior = prior_of(kind, N, len(layers), random).rescaled(unit)
    net = UnfoldedVAMP(prior, [VAMPLayer(*each) for each in layers], equalize=equalize)
    A = gain * torch.randn(*batch[:-1], M, N, generator=random) * torch.linspace(0.5, 1, N)
    x = unit * torch.randn(*batch, N, generator=random).abs() * (torch.arange(N) % 4 == 0)
    clean = x @ A.mT
    noise_var = (
        clean.square().mean() * 10 ** (-snr_db / 10) * (1 + torch.rand(batch, generator=random))
    )
    y = clean + noise_var[..., None].sqrt() * torch.randn(clean.shape, generator=random)

    def run(dtype):
        with warnings.catch_warnings(action="ignore"):
            return net(A.to(dtype), y.to(dtype), noise_var.to(dtype), all_layers=True)

    found, expected = by_both(lambda: run(dtype))
    with use_backend("torch"):
        exact = run(torch.float64)
    parts = ((*each.posterior, each.layer_means) for each in (found, expected, exact))
    for ours, theirs, right in zip(*parts, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        # In single precision, the kernel may err as PyTorch does.
        allowed = 1e-6 if dtype == torch.float64 else 1e-3 + 10 * relative(theirs, right)
        assert relative(ours, right) <= allowed


@pytest.mark.parametrize("name", ["paper", "fast", "anytime"])
def test_the_shipped_networks_on_several_chunks_and_threads(name):
    A, y, _, noise_var, _ = problem(signals=300)
    net = load_pretrained(name)
    A = net.prepare(A.float())
    found, expected = by_both(lambda: net(A, y.float(), noise_var))
    torch.testing.assert_close(found.posterior, expected.posterior, rtol=0, atol=3e-4)
    blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    torch.set_num_threads(2)
    try:
        assert net(A, y.float(), noise_var).mean.equal(found.mean)
    finally:
        torch.set_num_threads(1)
    assert blas == [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


@pytest.mark.parametrize(
    ("signals", "change", "options"),
    [
        (1, None, {}),
        (140, None, {}),
        (3, None, {"noise_var": 1e-3}),
        (6, None, {"prior": ScaleMixture()}),
        (2, torch.abs, {"nonnegative": True}),
        (1, lambda x: x**5, {}),
    ],
)
@pytest.mark.parametrize("M", [60, 270])
def test_the_compiled_em_is_the_one_in_pytorch(signals, change, options, M):
    A, y, x, _, _ = flat(signals, M=M, s=8)
    y = y if change is None else y + (change(x) - x) @ A.T
    with warnings.catch_warnings(action="ignore"):
        found, expected = by_both(lambda: recover(A, y, **options))
    assert (found.method, found.n_iter) == (expected.method, expected.n_iter)
    assert found.converged.equal(expected.converged)
    assert found.noise_var == pytest.approx(expected.noise_var, rel=1e-6)
    assert found.prior.energy == pytest.approx(expected.prior.energy, rel=1e-5)
    for name in ("x", "variance", "support_probability"):
        assert relative(getattr(found, name), getattr(expected, name)) < 1e-4


def sparse_problem(M, N, shape, dtype):
    generator = torch.Generator().manual_seed(M)
    A, x, noise = (
        torch.randn(size, dtype=dtype, generator=generator)
        for size in ((M, N), (*shape, N), (*shape, M))
    )
    A = (A + A.roll(1, 1)) * (0.5 + torch.rand(N, generator=generator)) / M**0.5
    support = torch.rand(shape[0], *[1] * (len(shape) - 1), N, generator=generator) < 3 / N
    return A, (x * support) @ A.T + 0.1 * noise


@pytest.mark.parametrize("size", [1, 1e3])
def test_the_kernel_is_the_network_on_complex_data(size):
    A, y = sparse_problem(110, 130, (5,), torch.cdouble)
    network = load_pretrained("paper")
    found, expected = by_both(lambda: network(A, size * y, 0.01 * size**2, True))
    for ours, theirs in zip(vars(found).values(), vars(expected).values(), strict=True):
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
@pytest.mark.parametrize(
    ("M", "N", "shape", "prior"),
    [
        (12, 30, (20,), UnknownSparsity()),
        (9, 5, (3, 4), UnknownSparsity(estimates_noise=True)),
        (4, 12, (4, 9), BernoulliGaussian(0.25)),  # some of whose groups are crowded
        (10, 20, (4,), BernoulliGaussian([0, 1] + [0.1] * 18, torch.linspace(0.5, 2, 20))),
    ],
)
def test_the_kernel_is_the_controlled_network_whatever_the_batch(M, N, shape, prior, dtype):
    A, y = sparse_problem(M, N, shape, dtype)
    call = partial(load_pretrained().with_prior(prior), noise_var=0.01, joint=len(shape) > 1)
    with warnings.catch_warnings(action="ignore"):
        found, expected = by_both(lambda: call(A, y))
        alone = call(A, y[-1])
    for ours, theirs, last in zip(
        *(each.posterior for each in (found, expected, alone)), strict=True
    ):
        assert relative(ours, theirs) < 1e-2  # PyTorch mixes the clusters in single precision
        torch.testing.assert_close(ours[-1], last, rtol=1e-4, atol=1e-6)
    assert (found.mean - expected.mean).norm() < 1e-4 * expected.mean.norm()
    assert found.explains_y.equal(expected.explains_y)


@pytest.mark.parametrize("name", ["paper", "adaptive"])
def test_a_bound_call_follows_every_change_and_drops_no_check(name):
    A, y = sparse_problem(20, 40, (1,), torch.double)
    A = torch.randn_like(A) / 20**0.5
    y, network = A[:, 3] + y[0] / 50, load_pretrained(name)
    prepared = network.prepare(A)
    weights = network.layers[0].shift if name == "paper" else network.controller.gate.bias
    for change in (
        lambda: A.numpy().__imul__(0.9),
        lambda: weights.data.add_(0.1),
        lambda: setattr(weights, "data", weights - 0.3),
        lambda: setattr(network, "prior", BernoulliGaussian(0.1, 3.0)),
        lambda: network.layers.pop(1),
    ):
        before, again = (network(prepared, y, 0.001) for _ in range(2))
        assert again.mean.equal(before.mean) and again.variance.equal(before.variance)
        change()
        after = network(prepared, y, 0.001).mean
        assert after.equal(network(A, y, 0.001).mean) and not after.equal(before.mean)
    with pytest.raises(InputError, match="not finite"):
        network(prepared, y * torch.nan, 0.001)
    with pytest.raises(InputError, match="noise_var"):
        network(prepared, y, -1.0)
    network.layers[0].register_forward_hook(lambda *_: None)
    network(prepared, y, 0.001)
    assert last_backend() == "torch"


@pytest.mark.parametrize("M", [12, 110])
@pytest.mark.parametrize("chosen", ["torch", "numba"])
def test_a_variance_past_single_precision_is_refused(M, chosen):
    A = torch.randn(M, 130, generator=torch.Generator().manual_seed(0)) / M**0.5
    y = 1e22 * (A[:, 0] + 0.1 * A[:, 1:].sum(1) / 130**0.5)
    with use_backend(chosen):
        for call in (partial(load_pretrained(), A, y, 1e38), partial(recover, A, y)):
            with (
                pytest.raises(FloatingPointError, match="float64"),
                warnings.catch_warnings(action="ignore"),
            ):
                call()


def test_divergence_overflow_and_no_noise_end_as_in_pytorch():
    A, y, x, _, prior = flat(40, mean=3.0)
    with pytest.warns(RuntimeWarning, match="diverged") as caught:
        by_both(lambda: UnfoldedVAMP(prior, d=1, e=4, damping="none")(A, y + 3, 1e-6))
    assert len(caught) == 2
    A, y, x, _, prior = flat(4)
    with pytest.raises(FloatingPointError):
        UnfoldedVAMP(prior)(A.float(), 1e30 * y.float(), 1e-3)
    assert last_backend() == "numba"
    exact = UnfoldedVAMP(prior, d=1, e=1)(A, torch.cat([x @ A.T, 0 * y]), 0.0).mean
    torch.testing.assert_close(exact, torch.cat([x, 0 * x]), rtol=0, atol=1e-5)


def test_what_the_kernel_does_not_cover_goes_to_pytorch():
    class Layer(VAMPLayer):
        pass

    class Slab(BernoulliGaussian):
        pass

    A, y, _, noise_var, prior = problem(2, N=20, M=10, s=2)

    def ran(net, A=A, y=y):
        net(A, y, noise_var)
        return last_backend()

    net = UnfoldedVAMP(prior, 2)
    assert ran(net) == "numba"
    assert ran(UnfoldedVAMP(prior, [Layer()])) == ran(UnfoldedVAMP(Slab(0.1), 2)) == "torch"
    assert ran(UnfoldedVAMP(prior, 2, "individual")) == "torch"
    assert ran(UnfoldedVAMP(ScaleMixture([1], [0.1]), 2), A + 0j, y + 0j) == "torch"
    assert ran(net, A.to("meta"), y.to("meta")) == "torch"
    with torch.enable_grad():
        assert ran(net) == "torch"
        assert ran(net.requires_grad_(False)) == "numba"
        assert ran(net, y=y.clone().requires_grad_()) == "torch"
    with forward_ad.dual_level():
        assert ran(net, y=forward_ad.make_dual(y, y)) == "torch"
    layer = net.layers[1]
    hooks = (layer.register_forward_hook, layer.register_forward_pre_hook)
    for register in (*hooks, register_module_forward_hook):
        with register(lambda *_: None):
            assert ran(net) == "torch"
        assert ran(net) == "numba"
    prepared = net.prepare(A)
    mapped = torch.vmap(lambda each: net(prepared, each, noise_var).mean)(y)
    torch.testing.assert_close(mapped, net(prepared, y, noise_var).mean)


def test_the_kernel_follows_changes_of_the_weights_and_of_a_prepared_matrix():
    A, y, _, noise_var, prior = problem(2, N=20, M=10, s=2)
    net = UnfoldedVAMP(prior, 3)
    prepared = net.prepare(A)
    before = net(prepared, y, noise_var).mean
    for change in (lambda: net.layers[0].shift.data.add_(0.3), lambda: A.numpy().__imul__(1.1)):
        change()
        found, expected = by_both(lambda: net(prepared, y, noise_var).mean)
        torch.testing.assert_close(found, expected)
        assert relative(found, before) > 1e-4
        before = found


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_a_forked_process_get_the_same_estimate():
    A, y, _, noise_var, prior = problem(8)
    net = UnfoldedVAMP(prior).requires_grad_(False)
    expected = net(A, y, noise_var).mean

    def agrees(_=None):
        return net(A, y, noise_var).mean.equal(expected) and last_backend() == "numba"

    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(7 * agrees()))
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(agrees, range(24))
        child.start()
        child.join(60)
        assert all(results) and child.exitcode == 7


FIRST_CALL = """
import sys, torch, unfolded_vamp as uv
torch.manual_seed(0)
A = torch.randn(40, 80) / 40**0.5
with torch.no_grad():
    means = [uv.load_pretrained("fast")(A, A[:, 3], 1e-4).mean for _ in range(3)]
assert all(each.equal(means[0]) for each in means) and abs(means[0][3] - 1) < 0.1
print(uv.last_backend(), "numba" in sys.modules, means[0].sum().item().hex())
"""


def test_the_first_call_of_a_process_is_compiled_and_gives_the_same_bits_as_here(capsys):
    exec(FIRST_CALL, {})
    here = capsys.readouterr().out
    assert here.startswith("numba True")
    assert python(FIRST_CALL, env=os.environ | {backend.VARIABLE: ""}) == here
    with pytest.raises(InputError, match="auto"):
        use_backend("fast")


def test_with_compilation_switched_off_pytorch_runs(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    A, y, _, noise_var, prior = problem(2, N=20, M=10, s=2)
    UnfoldedVAMP(prior, 2)(A, y, noise_var)
    assert last_backend() == "torch"
    assert Compiled(_sum)(np.ones(3)) == 3  # which is what `numba.njit` then leaves


def test_a_y_that_is_not_finite_is_named():
    A, y, _, noise_var, prior = problem(2, N=20, M=10, s=2)
    y[1, 4] = torch.nan
    for variances in ("average", "individual"):
        with pytest.raises(InputError, match=r"y\[1, 4\] is nan"):
            UnfoldedVAMP(prior, 2, variances)(A, y, noise_var)


def test_the_compiled_greedy_fit_is_the_one_in_numpy():
    A, y, *_ = flat(3, N=60, M=30, s=3)
    found, expected = (sparse_fit_by(name, Dense(A), y) for name in ("numba", "torch"))
    torch.testing.assert_close(tuple(found), tuple(expected))


def sparse_fit_by(name, A, y):
    with use_backend(name):
        return sparse_fit(A, y)


def _sum(values):
    return values.sum()


@pytest.mark.parametrize(
    ("place", "error"), [("FunctionCache.__init__", RuntimeError), ("Cache.save_overload", OSError)]
)
def test_without_a_cache_it_compiles_in_memory(monkeypatch, tmp_path, place, error):
    def fail(*_):
        raise error("read-only, or full")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(f"numba.core.caching.{place}", fail)
    function = Compiled(numba.njit(_sum))
    assert function(np.ones(3)) == 3 and function.folder is None


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:-300] + bytes(300)]
)
def test_a_damaged_cache_is_rebuilt_with_one_line(monkeypatch, tmp_path, capsys, kind, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit._Notice, "is_due", True)
    assert not was_cached()
    assert capsys.readouterr().err.count("\n") == 1
    (path,) = tmp_path.rglob(f"*.{kind}")
    path.write_bytes(damage(path.read_bytes()))
    assert not was_cached() and was_cached()


def was_cached():
    compiled = Compiled(numba.njit(_sum))
    assert compiled(np.ones(3)) == 3
    return bool(compiled.function.stats.cache_hits)


def test_a_change_in_an_imported_file_drops_the_cache(monkeypatch, tmp_path):
    for name in ("linalg/lmmse.py", "core/residual.py", "network/estimators.py", "core/belief.py"):
        assert ROOT / "unfolded_vamp" / name in jit.sources_of(Path(em_kernel.__file__), set())

    imported = tmp_path / "constants.py"
    imported.touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "sources_of", lambda file, found: {file, imported})
    assert not was_cached() and was_cached()
    os.utime(imported, (time.time() + 1,) * 2)
    assert not was_cached()
