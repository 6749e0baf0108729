"""Problems on which `recover` must be right or say that it is not, and what `converged` means."""

import itertools
import os

import numpy as np
import pytest
import torch
from scipy.interpolate import griddata
from scipy.signal import lfilter

import unfolded_vamp as uv
from benchmarks import random_problems
from benchmarks.field import problems
from benchmarks.wavelets import image_of
from tests.helpers import decibels, flat
from unfolded_vamp.recovery import policy
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers import gibbs, gibbs_chain
from unfolded_vamp.recovery.solvers.base import Solver

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")


def spikes(random, count, N, active):
    return random.normal(size=(count, N)) * (random.random((count, N)).argsort() < active)


@pytest.mark.parametrize("family", ["heavy tails", "low frequencies", "near duplicates"])
def test_a_batch_is_as_good_as_its_signals(family):
    random = np.random.default_rng(1)
    A = random_problems.MATRICES[family](random, 64, 160)
    x = spikes(random, 8, 160, 6)
    y = x @ A.T + 0.01 * np.std(x @ A.T) * random.normal(size=(8, 64))
    singly = decibels([uv.recover(A, each).x for each in y], x)
    assert decibels(uv.recover(A, y).x, x) < min(singly + 1, -25)


class AllNoise(Solver):
    """A solver of one's own, at the fixed point where all of y counts as noise."""

    name = "average"

    def solve(self, problem, earlier):
        solution = Solution.unsolved(problem)
        solution.flags[:] = 0
        solution.noise_var = problem.energies / problem.M / 2
        solution.prior = uv.BernoulliGaussian(0.1)
        yield solution


@pytest.mark.parametrize("count", [1, 40])
def test_a_greedy_fit_refutes_a_noise_that_the_batch_agrees_on(count, monkeypatch):
    A, y, *_ = flat(count, N=60, M=30, s=3)
    y = y / y.norm(dim=1, keepdim=True)
    monkeypatch.setitem(policy.POLICY, "sparse", [(AllNoise(), Flag.UNSOLVED)])
    with pytest.warns(uv.RecoveryWarning, match="plain fit leaves far less noise"):
        assert not uv.recover(A, y).converged.any()


def test_of_too_many_columns_the_sampler_takes_the_coherent_ones(monkeypatch):
    monkeypatch.setattr(gibbs, "MOST_SAMPLED", 400)
    random = np.random.default_rng(0)
    A = random.normal(size=(100, 500))
    A[:, :150] = lfilter([0.14], [1, -0.99], random.normal(size=(100, 650)))[:, 500:]
    x = np.eye(500)[[20, 70, 120, 300]].sum(0)
    result = uv.recover(A, A @ x + 0.1 * random.normal(size=100))
    assert result.method == "sampled" and decibels(result.x, x) < -30


def test_coloured_noise_is_warned_of():
    random = np.random.default_rng(0)
    A = np.cos(np.pi * np.outer(np.arange(0, 600, 3) + random.random(200), np.arange(300)) / 600)
    x = spikes(random, 1, 300, 5)[0]
    drift = lfilter([0.05], [1, -0.9], random.normal(size=200))
    with pytest.warns(uv.RecoveryWarning, match="noise is not white"):
        uv.recover(A, A @ x + drift)
    uv.recover(A, A @ x + random.permutation(drift))


def test_missing_pixels_beat_interpolation_with_an_honest_variance():
    image = image_of("shepp_logan_phantom", (64, 64))
    mask = np.random.default_rng(0).random(image.shape) < 0.6
    result = uv.recover(uv.MaskedPixels(mask), image[mask], 1e-4, basis=uv.Wavelet(image.shape))
    linear = griddata(np.argwhere(mask), image[mask], tuple(np.indices(mask.shape)), fill_value=0)
    error = np.mean((result.x - image.ravel()) ** 2)
    assert error < np.mean((linear - image) ** 2) and 0.25 < error / result.variance.mean() < 4


@pytest.mark.parametrize("basis", [uv.Wavelet(64, "bior3.3"), uv.Wavelet((16, 8), "rbio2.2")])
def test_the_pixel_variance_of_a_biorthogonal_basis(basis):
    variance = torch.where(basis.bands == 0, 1.0, 1e-3).double()
    exact = basis.to_dense().square() @ variance
    assert basis.variance(variance).mean().item() == pytest.approx(exact.mean().item())


@pytest.mark.parametrize("noise_var", [0.3, None])
def test_a_small_alphabet_problem_gets_its_exact_posterior(noise_var):
    random = np.random.default_rng(0)
    A = random.normal(size=(5, 4))
    words = np.array(list(itertools.product([-1.0, 0, 2], repeat=4)))
    y = words[17] @ A.T + 0.5 * random.normal(size=5)
    misfits = np.sum((y - words @ A.T) ** 2, 1)
    weights = np.exp(-misfits / 0.6) if noise_var else misfits**-2.5
    weights *= 2.0 ** np.sum(words == 0, 1)
    result = uv.recover(A, y, noise_var, uv.Discrete([-1, 0, 2], [0.25, 0.5, 0.25]))
    mean = np.average(words, 0, weights)
    np.testing.assert_allclose(result.x, mean, atol=1e-9)
    np.testing.assert_allclose(
        result.variance, np.average(words**2, 0, weights) - mean**2, atol=1e-9
    )


def test_zero_measurements_under_a_known_noise_keep_their_variance():
    A = flat(N=60, M=30, s=3)[0].numpy()
    prior = uv.BernoulliGaussian(0.1)
    zero = uv.recover(A, np.zeros(30), 1.0, prior)
    with pytest.warns(uv.RecoveryWarning, match="undetermined"):
        tiny = uv.recover(A, np.full(30, 1e-12), 1.0, prior)
    np.testing.assert_allclose(zero.variance, tiny.variance, rtol=1e-6)


def test_an_open_prior_is_fitted_in_a_basis_too():
    truth = uv.Discrete([-1, 0, 1], [0.03, 0.88, 0.09])
    A, y, x, *_ = flat(4, N=128, M=64, prior=truth)
    basis = uv.DCT(128)
    result = uv.recover(A @ basis.to_dense().T, y, prior=uv.Discrete([-1, 0, 1]), basis=basis)
    assert torch.equal(result.coefficients.round(), x) and result.prior.probabilities[1] > 0.8


def test_max_iter_never_changes_the_draws():
    A, y, _ = problems.blur(np.random.default_rng(0), 1)
    assert np.array_equal(uv.recover(A, y, max_iter=gibbs.BURN_IN).x, uv.recover(A, y).x)
    with pytest.warns(uv.RecoveryWarning, match="max_iter"):
        assert "sampled" not in uv.recover(A, y, max_iter=gibbs.BURN_IN - 1).method


@pytest.mark.parametrize("options", [{}, {"bands": np.arange(64) // 32}, {"basis": uv.DCT(64)}])
def test_a_tolerance_that_was_not_met_is_not_converged(options):
    A, y, *_ = flat(2, N=64, M=40, s=3)
    with pytest.warns(uv.RecoveryWarning, match="max_iter"):
        assert not uv.recover(A, y, tol=1e-30, max_iter=15, **options).converged.any()


def test_the_sampler_runs_where_its_cache_cannot_be_written(monkeypatch):
    def full_disk(*_):
        raise OSError(28, os.strerror(28))

    A, y, _ = problems.blur(np.random.default_rng(0), 1)
    expected = uv.recover(A, y).x
    sampler = gibbs_chain._cached
    monkeypatch.setattr(sampler, "in_memory", sampler.function)  # which spares compiling it
    monkeypatch.setattr(sampler, "function", full_disk)
    assert np.array_equal(uv.recover(A, y).x, expected)


def test_a_dead_pixel_behind_a_random_matrix_is_no_inpainting():
    A = np.random.default_rng(0).normal(size=(40, 64)) * (np.arange(64) > 0)
    x = 1.0 * (np.arange(64) >= 20)
    result = uv.recover(A, A @ x, 1e-6, basis=uv.Wavelet(64, "haar"))
    assert result.method == "bands" and decibels(result.x, x) < -40
