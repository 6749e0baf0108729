"""Estimates whose model does not fit at first sight, and remedies that help."""

import warnings

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from unfolded_vamp import BernoulliGaussian, RecoveryWarning, VAMPRegressor, recover

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")


@pytest.mark.parametrize(("faint", "noise"), [(0.01, 1e-4), (0, 0.01)])
def test_the_variance_counts_faint_entries_and_not_the_noise(faint, noise):
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 120)) / 60**0.5
    ratios = []
    for _ in range(12):
        x = faint * random.normal(size=120) + 10 * (np.arange(120) < 3)
        result = recover(A, A @ x + noise * random.normal(size=60))
        ratios.append([np.sum((result.x - x) ** 2), result.variance.sum()])
    error, variance = np.mean(ratios, 0)
    assert 0.3 < error / variance < 3


@pytest.mark.parametrize(
    ("degree", "ends", "count"), [(3, (8, 14), 60), (4, (100, 130), 40), (2, (1990, 2020), 30)]
)
def test_raw_powers_are_fitted_like_least_squares(degree, ends, count):
    random = np.random.default_rng(1)
    t = random.uniform(*ends, count + 400)
    u = np.interp(t, ends, (-1, 1))
    y = chebyshev.chebval(u, 2 * random.normal(size=degree + 1)) + 0.1 * random.normal(size=len(t))
    X = t[:, None] ** np.arange(1, degree + 1)
    mean, deviation = VAMPRegressor().fit(X[:count], y[:count]).predict(X[count:], return_std=True)
    plain = np.polyval(np.polyfit(u[:count], y[:count], degree), u[count:])
    assert np.mean((mean - y[count:]) ** 2) < 1.1 * np.mean((plain - y[count:]) ** 2)
    assert np.mean(abs(mean - y[count:]) < 2 * deviation) > 0.85


@pytest.mark.parametrize(("active", "noise_var"), [(40, 0.125), (10, 0.3)])
def test_many_signals_show_a_support_with_more_entries_than_measurements(active, noise_var):
    random = np.random.default_rng(0)
    A = random.normal(size=(32, 200)) / 32**0.5
    support = np.arange(200) < active
    y = random.normal(size=(200, 200)) * support @ A.T
    result = recover(A, y + noise_var**0.5 * random.normal(size=y.shape), joint=True)
    assert np.sum((result.support_probability.mean(0) > 0.5) != support) <= 4
    assert 0.7 < result.noise_var / noise_var < 1.5


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ({"max_iter": 3}, "Raise max_iter to its default"),
        ({"noise_var": 1e-9, "prior": BernoulliGaussian(0.02, 1e-6)}, "without noise_var or prior"),
        ({"noise_var": 1e-4, "nonnegative": True}, "without noise_var or nonnegative"),
    ],
)
def test_a_remedy_is_new_and_helps(given, remedy):
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 80)) / 60**0.5
    y = A[:, :8] @ np.tile([1, -1], 4) + 0.01 * random.normal(size=60)
    with pytest.warns(RecoveryWarning, match=remedy) as caught:
        recover(A, y, **given)
    assert not any("ive noise_var" in str(each.message) for each in caught if "noise_var" in given)
    with warnings.catch_warnings(action="error"):
        assert recover(A, y).converged


def test_a_low_noise_that_is_given_does_not_spoil_a_shared_support():
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 200)) / 40**0.5
    x = random.normal(size=(64, 200)) * (np.arange(200) < 15)
    result = recover(A, x @ A.T + 1e-6 * random.normal(size=(64, 40)), 1e-12, joint=True)
    assert np.sum((result.x - x) ** 2) < 1e-9 * np.sum(x**2)
