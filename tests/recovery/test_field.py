"""`recover` on signals and matrices from the field, and its honesty about them."""

import warnings

import numpy as np
import pytest
import torch

from benchmarks.field import problems
from benchmarks.field.__main__ import compare
from tests.helpers import command, decibels, flat
from tests.own_priors import Minimal
from unfolded_vamp import (
    BernoulliGaussian,
    InputError,
    RecoveryWarning,
    ScaleMixture,
    SubsampledFourier,
    recover,
)
from unfolded_vamp.recovery.solvers import em_gm_vamp, gibbs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def draw(name, count, seed=200):
    return problems.PROBLEMS[name](np.random.default_rng(seed), count)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        return recover(*arguments, **options)


@pytest.mark.parametrize("name", ["digits", "directions", "lorenz"])
def test_no_baseline_is_more_than_a_decibel_better(name):
    row = compare(name, draw(name, 4))
    assert min(row["gains"]) > -1, row
    assert row["silent"] <= 1 and row["needless"] == 0


@pytest.mark.parametrize(
    ("name", "bound"), [("ecg", -14), ("strong_entry", -116), ("blur", -20), ("cancer_design", -8)]
)
def test_the_error_and_its_variance_where_the_baselines_are_too_slow_for_a_test(name, bound):
    A, y, x = draw(name, 4)
    for results in ([quietly(A, y)], [quietly(A, each) for each in y]):
        estimates = np.vstack([result.x for result in results])
        variances = np.vstack([result.variance for result in results])
        assert decibels(estimates, x) < bound
        assert (np.sum((estimates - x) ** 2, 1) < 10 * variances.sum(1)).all()


def test_a_batch_is_no_worse_than_its_signals_one_by_one():
    A, y, x = draw("mixed_batch", 12)
    singly = np.array([recover(A, each).x for each in y])
    assert decibels(recover(A, y).x, x) < decibels(singly, x) + 0.3


def test_a_batch_of_like_signals_learns_where_they_lie():
    A, y, x = draw("digits", 48)
    result = quietly(A, y)
    assert decibels(result.x, x) < -20 and result.prior.nonnegative


def test_one_odd_signal_neither_suffers_nor_harms():
    A, y, x, *_ = flat(24)
    y[0] = x[0] @ A.T + 1e-3 * (y[0] - x[0] @ A.T)
    y[1] *= 30
    x[1] *= 30
    result = recover(A, y)
    assert decibels(result.x[0], x[0]) < -90 and decibels(result.x[1:], x[1:]) < -36


@pytest.mark.parametrize("large", [1, 4])
def test_small_entries_beside_large_ones_are_found(large):
    random = np.random.default_rng(1)
    A = random.normal(size=(100, 256))
    for _ in range(4):
        x = np.zeros(256)
        x[random.choice(256, 16 + large, replace=False)] = [1e4] * large + [1, -1] * 8
        assert abs(recover(A, A @ x + 0.01 * random.normal(size=100)).x - x).max() < 0.02


def test_columns_in_different_units():
    A, y, x, *_ = flat(4)
    units = torch.logspace(-3, 3, 258, dtype=torch.float64)
    estimates = torch.stack([quietly(A * units, each).x for each in y])
    assert decibels(estimates * units, x) < decibels(recover(A, y).x, x) + 1


def test_tiny_exact_systems():
    A = [[2, -2, -3, -1, -1, 2], [0, -3, -1, 1, 2, 2], [3, -2, 3, -3, 0, -2]]
    np.testing.assert_allclose(recover(A, [-1, 1, -3]).x, np.eye(6)[3], atol=0.01)
    with pytest.warns(RecoveryWarning, match="noise_var.*cannot be told apart"):
        assert not recover([[2, 1], [0, -2]], [3, -2]).converged
    np.testing.assert_allclose(recover([[2, 1], [0, -2]], [3, -2], 0).x, [1, 1], atol=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_sampler_finds_the_exact_posterior(is_complex):
    """Against a sum over all 256 supports, where two columns are nearly the same."""
    random = np.random.default_rng(0)
    A, noise = (
        random.normal(size=shape) + (1j * random.normal(size=shape) if is_complex else 0)
        for shape in ((5, 8), 5)
    )
    A[:, 1] = A[:, 0] + 0.1 * A[:, 1]
    y = A[:, 0] - 0.5 * A[:, 5] + 0.3 * noise
    h, rho, noise_var = (1 if is_complex else 0.5), 0.2, 0.15
    supports = (np.arange(256)[:, None] >> np.arange(8)) & 1
    weights, means, squares = [], [], []
    for support in supports:
        B = A * support
        inverse = np.linalg.inv(B @ B.conj().T + noise_var * np.eye(5))
        log_evidence = h * (np.linalg.slogdet(inverse)[1] - (y.conj() @ inverse @ y).real)
        weights.append(np.exp(log_evidence) * (rho / (1 - rho)) ** support.sum())
        means.append(B.conj().T @ inverse @ y)
        squares.append(abs(means[-1]) ** 2 + support - (B.conj() * (inverse @ B)).sum(0).real)
    mean, square, chances = (np.average(v, 0, weights) for v in (means, squares, supports))

    results = [quietly(A, y, noise_var, BernoulliGaussian(rho), seed=seed) for seed in range(8)]
    assert {result.method for result in results} == {"sampled"}
    expected = {"x": mean, "variance": square - abs(mean) ** 2, "support_probability": chances}
    for name, values in expected.items():
        found = np.mean([getattr(result, name) for result in results], 0)
        np.testing.assert_allclose(found, values, atol=0.04)


def test_variances_and_probabilities_are_calibrated_under_a_blur():
    A, y, x = draw("blur", 48)
    result = quietly(A, y)
    assert 0.4 < np.sum((result.x - x) ** 2) / result.variance.sum() < 2.5
    unsure = (result.support_probability > 0.2) & (result.support_probability < 0.8)
    assert np.mean(x[unsure] != 0) == pytest.approx(
        result.support_probability[unsure].mean(), abs=0.15
    )
    assert np.mean(x[result.support_probability > 0.95] != 0) > 0.95


def test_an_own_prior_gets_individual_variances_and_a_warning_on_coherent_columns():
    A, y, x = draw("directions", 6)
    with pytest.warns(RecoveryWarning, match="so coherent.*skipped"):
        result = recover(A, y, prior=Minimal(3 / 96))
    assert "individual" in result.method and np.median([*map(decibels, result.x, x)]) < -20


def test_a_method_that_is_too_costly_is_skipped_with_a_warning(monkeypatch):
    monkeypatch.setattr(gibbs, "BURN_IN", 1000)
    monkeypatch.setattr(em_gm_vamp, "MOST_INDIVIDUAL", 100)
    A, y, _ = draw("blur", 2)
    with pytest.warns(RecoveryWarning, match="was skipped"):
        assert not recover(A, y).converged.any()
    assert recover(*flat(2)[:2]).converged.all()


def test_pure_noise_is_not_converged():
    random = np.random.default_rng(0)
    with pytest.warns(RecoveryWarning, match="taken for noise"):
        assert not recover(random.normal(size=(40, 60)), random.normal(size=40)).converged


@pytest.mark.parametrize("name", ["digits", "spectrum"])
def test_nonnegative_is_obeyed(name):
    A, y, x = draw(name, 4)
    result = quietly(A, y, nonnegative=True)
    assert result.x.min() >= 0 and decibels(result.x, x) < -9
    with pytest.raises(InputError, match="ScaleMixture"):
        recover(A, y, prior=BernoulliGaussian(0.1), nonnegative=True)


def test_a_nonnegative_signal_behind_a_complex_matrix_is_real():
    x = flat(4)[2].abs()
    A = SubsampledFourier(258, np.random.default_rng(0).choice(129, 40, replace=False))
    noise = torch.randn(4, 40, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    result = recover(A, A.forward(x) + 1e-3 * noise, nonnegative=True)
    assert not result.x.is_complex() and decibels(result.x, x) < -40
    assert result.noise_var == pytest.approx(1e-6, rel=0.4)


@pytest.mark.parametrize("name", ["ecg", "lorenz", "column_units"])
def test_the_estimated_prior_can_be_passed_back(name):
    A, y, x = draw(name, 6)
    first = recover(A, y)
    assert isinstance(first.prior, ScaleMixture) and 0 < first.prior.rho < 1
    again = recover(A, y, prior=first.prior)
    assert again.prior is first.prior and decibels(again.x, x) < decibels(first.x, x) + 2


def test_the_seed_alone_decides_the_draws():
    A, y, _ = draw("directions", 3)
    states = (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, again, other = (recover(A, y, seed=seed) for seed in (5, 5, 6))
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)
    np.testing.assert_allclose(recover(A, y[1], seed=5).x, first.x[1], atol=1e-9)
    assert torch.equal(states[0], torch.get_rng_state())
    assert np.array_equal(states[1], np.random.get_state()[1])


def test_max_iter_and_tol_set_the_effort():
    A, y, *_ = flat(4)
    rough, exact = recover(A, y), recover(A, y, tol=1e-9)
    assert rough.method == "average" and rough.n_iter < exact.n_iter
    with pytest.warns(RecoveryWarning, match="max_iter"):
        short = recover(A, y, max_iter=2)
    assert short.n_iter == 2 and not short.converged.any()


@pytest.mark.parametrize("wrong", [{"max_iter": 0}, {"tol": 0}, {"seed": 0.5}, {"progress": "no"}])
def test_wrong_options_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        recover(np.eye(3), np.ones(3), **wrong)


def test_long_work_on_the_command_line_shows_a_bar(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("unfolded_vamp.recovery.recover._PATIENCE", 0)
    A, y, x = draw("spectrum", 3)
    np.savez(tmp_path / "p.npz", A=A, y=y)
    options = ("--nonnegative", "--seed=1", "--max-iter=80", "--tol=1e-2")
    command("recover", tmp_path / "p.npz", *options, "-o", tmp_path / "x.npz")
    assert "signals/s" in capsys.readouterr().err
    saved = np.load(tmp_path / "x.npz")
    assert (saved["method"], saved["n_iter"]) == ("sampled", 40) and saved["prior_rho"] < 0.2
    assert decibels(saved["x"], x) < -15
    command("recover", tmp_path / "p.npz", "--no-progress")
    assert "signals/s" not in capsys.readouterr().err


def test_single_signals_on_a_twofold_oversampled_grid():
    A, y, x = draw("radio_channel", 12, seed=7)
    assert decibels([recover(A, each).x for each in y], x) < -27


@pytest.mark.parametrize("prior", [None, BernoulliGaussian(0.03)])
def test_a_zero_column_and_a_zero_signal_do_not_disturb_the_sampler(prior):
    A, y, _ = draw("directions", 3)
    result = recover(np.c_[A, np.zeros(24)], np.r_[y, 0 * y[:1]], prior=prior)
    assert result.converged.all() and not result.x[3].any() and not result.x[:, -1].any()
    assert result.variance[:3, -1] == pytest.approx(3 / 96, rel=0.5)
