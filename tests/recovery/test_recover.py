import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch

from tests.helpers import PEAK, decibels, flat, oracle_db, problem, python
from unfolded_vamp import (
    BernoulliGaussian,
    Discrete,
    InputError,
    OrthonormalOperator,
    RecoveryWarning,
    SubsampledDCT,
    SubsampledFourier,
    load_pretrained,
    recover,
)
from unfolded_vamp.experiments.baselines import omp as pursuit

pytestmark = pytest.mark.filterwarnings("error")
SMALL = {"N": 60, "M": 30, "s": 3}


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        return recover(*arguments, **options)


def omp(A, y):
    return pursuit.estimate(A[None], y[None], 0.0, n_nonzero_coefs=12)[0].numpy()


def test_estimated_parameters_are_as_good_as_known_ones():
    A, y, x, noise_var, prior = problem(64)
    blind, known = recover(A, y), recover(A, y, noise_var, prior)
    assert decibels(blind.x, x) - decibels(known.x, x) < 10 * np.log10(1.03)
    assert blind.noise_var == pytest.approx(noise_var, rel=0.1) and blind.converged.all()
    assert blind.prior.rho == pytest.approx(prior.rho, rel=0.2)
    assert (known.noise_var, known.prior) == (noise_var, prior)
    assert blind.variance.sum().item() == pytest.approx(
        (blind.x - x).square().sum().item(), rel=0.15
    )


def test_a_single_signal_beats_omp_that_is_told_the_sparsity():
    A, y, x, *_ = problem(32)
    assert decibels(torch.stack([quietly(A, each).x for each in y]), x) < decibels(omp(A, y), x) - 1


@pytest.mark.parametrize(
    ("family", "gap"),
    [
        ({"correlation": 0.9}, 5),
        ({"correlation": 0.98}, 8),
        ({"condition_number": 1000}, 5),
        ({"mean": 3}, 5),
        ({"entries": "binary"}, 5),
    ],
)
def test_hard_matrices(family, gap):
    A, y, x, noise_var, _ = flat(64, **family)
    result = quietly(A, y)
    assert decibels(result.x, x) < min(oracle_db(A, y, x, noise_var) + gap, decibels(omp(A, y), x))
    assert result.converged.float().mean() > 0.9


@pytest.mark.parametrize("family", ["low rank", "uneven rows", "sparse", "heavy tails", "few rows"])
def test_other_matrices(family):
    x, random = flat(32, s=6)[2], np.random.default_rng(1)
    A = random.normal(size=(129, 258))
    A = {
        "low rank": A[:, :60] @ A[:60],
        "uneven rows": A * np.geomspace(1, 1e-3, 129)[:, None],
        "sparse": A * (random.random(A.shape) < 0.08),
        "heavy tails": random.standard_t(2, A.shape),
        "few rows": A[:45],
    }[family]
    clean = x.numpy() @ A.T
    y = clean + random.normal(size=clean.shape) * (noise_var := clean.var() / 1000) ** 0.5
    assert (
        decibels(quietly(A, y).x, x) < oracle_db(torch.tensor(A), torch.tensor(y), x, noise_var) + 5
    )


@pytest.mark.parametrize("model", [None, "fast"])
@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8), (1e8, 1e-8)])
def test_results_follow_the_units(a, b, model):
    A, y, *_ = problem(4)
    model = model and load_pretrained(model)
    plain, scaled = recover(A, y, model=model), recover(A * a, y * b, model=model)
    torch.testing.assert_close(scaled.x * a / b, plain.x, rtol=0, atol=1e-6)
    torch.testing.assert_close(scaled.variance * (a / b) ** 2, plain.variance, rtol=0, atol=1e-6)
    assert scaled.noise_var / b**2 == pytest.approx(plain.noise_var)


@pytest.mark.parametrize("noise_var", [None, 0])
@pytest.mark.parametrize(
    "case",
    ["plain", "zero column", "zero row", "repeated rows", "square", "tall", "integer", "sparse"],
)
def test_edge_cases_without_noise(case, noise_var):
    random = np.random.default_rng(0)
    A = random.integers(-3, 4, ({"square": 60, "tall": 90}.get(case, 30), 60))
    x = np.zeros((3, 60), dtype=int)
    x[:, [5, 17, 40]] = random.integers(1, 9, (3, 3))
    A[:, 0] *= case != "zero column"
    A[0] *= case != "zero row"
    A = np.r_[A, A[:10]] if case == "repeated rows" else A
    given = {"integer": A, "sparse": scipy.sparse.csr_matrix(A)}.get(case, A * 1.0)
    result = quietly(given, x @ A.T, noise_var)
    assert result.converged.all() and decibels(result.x, x) < -100


def test_repeated_columns_share_their_entry_and_say_so():
    A, _, x, *_ = flat(4, **SMALL)
    A[:, 1], x[:, 0], x[:, 1] = A[:, 0], 2, 0
    result = quietly(A, x @ A.T + 1e-3 * flat(4, seed=1, **SMALL)[1])
    torch.testing.assert_close(result.x[:, :2].sum(1), x[:, 0], rtol=0, atol=0.02)
    # 1 if all of it belongs to one of them, and more for the chance that both are active.
    assert ((result.variance[:, :2] > 0.9) & (result.variance[:, :2] < 1.5)).all()
    assert result.support_probability[:, :2].numpy() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("noise_var", [None, 0, 0.1])
def test_zero_measurements_give_zero(noise_var):
    result = recover(flat(**SMALL)[0].numpy(), np.zeros(30), noise_var)
    assert result.converged and not result.x.any() and np.isfinite(result.variance).all()


def test_a_zero_signal_leaves_its_batch_mates_alone():
    A, y, x, *_ = flat(6, **SMALL)
    y[2:] = 0
    result = recover(A, y)
    assert not result.x[2:].any() and decibels(result.x[:2], x[:2]) < -25


def test_types_and_shapes_follow_the_input():
    A, y, *_ = flat(3, **SMALL)
    one = recover(A.numpy(), y[0].tolist())
    assert isinstance(one.x, np.ndarray) and one.x.shape == (60,) and one.converged.shape == ()
    many = recover(torch.stack([A, -A]).float(), torch.stack([y, y]).float())
    assert many.x.dtype == torch.float32 and many.converged.shape == (2, 3)
    torch.testing.assert_close(many.x[0], -many.x[1])
    assert not many.x.is_inference()


@pytest.mark.parametrize(("unit", "snr_db"), [(1, 30), (1e-20, 30), (1, 300)])
def test_single_precision_input_loses_nothing(unit, snr_db):
    A, y, x, *_ = flat(8, snr_db=snr_db)
    single = recover(A.float().numpy(), (y * unit).float().numpy())
    assert decibels(single.x / unit, x) < max(-110, decibels(recover(A, y).x, x) + 0.1)


def test_complex_partial_fourier():
    x, random = flat(8, complex=True, N=256)[2].numpy(), np.random.default_rng(0)
    rows = random.permutation(256)[:80]
    A = np.fft.fft(np.eye(256), norm="ortho")[rows]
    y = x @ A.T + 0.003 * (random.normal(size=(8, 80)) + 1j * random.normal(size=(8, 80)))
    dense, operator = recover(A, y), recover(SubsampledFourier(256, rows), y)
    assert decibels(dense.x, x) < -35 and decibels(operator.x, dense.x) < -55
    assert dense.noise_var == pytest.approx(2 * 0.003**2, rel=0.15)


def test_an_imaginary_part_is_never_dropped():
    A, _, x, *_ = flat(2, **SMALL)
    assert decibels(recover(A, 1j * x @ A.T.to(torch.complex128)).x, 1j * x) < -100
    assert decibels(recover(1j * A, x @ A.T).x, -1j * x) < -100


def test_ternary_signals():
    truth = Discrete([-1, 0, 1], [0.03, 0.88, 0.09])
    A, y, x, *_ = flat(16, prior=truth, snr_db=20)
    result = recover(A, y, prior=Discrete([-1, 0, 1]))
    assert torch.equal(result.x.round(), x)
    assert result.prior.probabilities == pytest.approx(truth.probabilities, abs=0.02)


@pytest.mark.parametrize("N", [16, 17])
def test_the_dct_is_scipys(N):
    x, rows = np.random.default_rng(0).normal(size=N), [0, 3, N - 1]
    A, matrix = SubsampledDCT(N, rows), scipy.fft.dct(np.eye(N), axis=0, norm="ortho")[rows]
    np.testing.assert_allclose(A.forward(x), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(A.adjoint(x[:3]), matrix.T @ x[:3], atol=1e-12)


def test_an_operator_must_be_orthonormal():
    Q = torch.linalg.qr(flat(**SMALL)[0].T)[0].T
    x = flat(2, **SMALL)[2]
    A = OrthonormalOperator(lambda x: x @ Q.T, lambda y: y @ Q, (30, 60))
    assert decibels(recover(A, x @ Q.T).x, x) < -100
    with pytest.raises(ValueError, match="orthonormal rows"):
        recover(OrthonormalOperator(lambda x: 2 * x @ Q.T, lambda y: 2 * y @ Q, (30, 60)), x @ Q.T)


def test_a_quarter_of_a_million_unknowns_take_under_1_gb():
    error, peak = python(
        "import numpy as np, unfolded_vamp as uv\n"
        "random, N = np.random.default_rng(0), 250_000\n"
        "x = random.normal(size=N) * (random.random(N) < 0.03)\n"
        "A = uv.SubsampledDCT(N, random.permutation(N)[: N // 4])\n"
        "result = uv.recover(A, A.forward(x).numpy() + 0.005 * random.normal(size=N // 4))\n"
        f"print(((result.x - x) ** 2).sum() / (x @ x), {PEAK})"
    ).split()
    assert float(error) < 1e-3 and int(peak) * 1024 < 1e9


def test_a_model_runs_exactly_as_trained():
    A, y, _, noise_var, _ = problem(8)
    net = load_pretrained("paper")
    result = recover(3 * A, 3 * y, 9 * noise_var, model=net)
    torch.testing.assert_close(result.x, net(A, y, noise_var).mean.detach())
    assert result.prior == net.prior and result.converged.all()


def test_a_model_that_does_not_fit_the_data_says_so():
    A, y, *_ = flat(8, correlation=0.98)
    with pytest.warns(RecoveryWarning) as caught:
        assert not recover(A, y, model=load_pretrained("fast")).converged.all()
    assert "did not converge" in str(caught[0].message)


def test_a_dense_signal_is_not_silently_wrong():
    A, y, *_ = flat(4, N=60, M=20, s=50)
    with pytest.warns(RecoveryWarning):
        recover(A, y)


@pytest.mark.parametrize(
    ("A", "y", "options", "message"),
    [
        (np.ones((3, 5)), np.ones(4), {}, r"must be \(3,\)"),
        (np.ones((3, 5)), [1, np.inf, 0], {}, r"y\[1\] is inf"),
        (np.zeros((3, 5)), np.ones(3), {}, "A is zero"),
        ("A.csv", np.ones(3), {}, "array of numbers"),
        ([[1, 2], [3]], np.ones(2), {}, "different lengths"),
        (np.ones((3, 5)), np.ones(3), {"noise_var": -1}, "noise_var"),
        (np.ones((3, 5)), np.ones(3), {"prior": 0.1}, "BernoulliGaussian"),
        (np.ones((3, 5)), np.ones(3), {"model": "fast"}, "load_pretrained"),
        (np.broadcast_to(1.0, (100_000, 125_000)), np.ones(100_000), {}, "operator"),
    ],
)
def test_mistakes_are_named(A, y, options, message):
    with pytest.raises(InputError, match=message):
        recover(A, y, **options)


def test_a_given_prior_is_kept_while_the_noise_is_estimated():
    A, y, _, noise_var, _ = problem(32)
    result = recover(A, y, prior=BernoulliGaussian(0.05, 1.1))
    assert result.prior == BernoulliGaussian(0.05, 1.1)
    assert result.noise_var == pytest.approx(noise_var, rel=0.1)
