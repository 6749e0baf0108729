"""Groups of snapshots, and the network with a controller, in `recover`."""

import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

import unfolded_vamp as uv
from tests.helpers import beam_grid, decibels, on_matrix

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_as_many_active_devices_as_pilots_are_found_near_and_far():
    A = torch.randn(20, 150, dtype=torch.complex128)
    gains = torch.zeros(150)
    gains[:20] = torch.logspace(-7, -5, 20)
    y = (gains * torch.randn(32, 150, dtype=A.dtype)) @ A.T + 1e-7 * torch.randn(
        32, 20, dtype=A.dtype
    )
    strongest = uv.recover(A, y, joint=True).x.abs().square().sum(0).topk(20).indices
    assert (strongest >= 20).sum() <= 1


@pytest.mark.parametrize(
    "options", [{}, {"model": "adaptive"}, {"model": "robust"}, {"nonnegative": True}]
)
def test_each_of_many_groups_has_its_own_support(options):
    A = torch.randn(24, 48).double()
    x, _, noise_var = on_matrix(A, 5, 30, 3, snapshots=5)
    x = x.abs()
    y = x @ A.T + noise_var**0.5 * torch.randn(3, 5, 24)
    options = {k: uv.load_pretrained(v) if k == "model" else v for k, v in options.items()}
    result = uv.recover(A, y, joint=True, **options)
    assert result.converged.shape == (3, 5) and decibels(result.x, x) < -28
    assert (result.support_probability > 0.5).equal(x != 0)
    assert result.noise_var == pytest.approx(noise_var, rel=0.5)


def test_a_group_of_the_wrong_shape_is_refused_with_both_shapes():
    with pytest.raises(uv.InputError, match=r"\(24, 48\).*\(3, 24, 5\)"):
        uv.recover(np.ones((24, 48)), np.ones((3, 24, 5)), joint=True)


@pytest.mark.parametrize("matrix", [beam_grid, lambda: torch.randn(110, 200)])
def test_the_default_network_needs_neither_a_prior_nor_the_noise(matrix):
    A = matrix()
    x, y, noise_var = on_matrix(A, 3, 20, 32)
    result = uv.recover(A, 1e-6 * y, model=uv.load_pretrained())
    told = uv.recover(A, y, noise_var, model=uv.load_pretrained())
    assert decibels(1e6 * result.x, x) < min(-10, decibels(told.x, x) + 2)
    assert 1e12 * result.noise_var == pytest.approx(noise_var, rel=0.4)


def test_average_variances_on_coherent_columns_name_the_default_network():
    A = beam_grid()
    x, y, noise_var = on_matrix(A, 3, 30, 16)
    with pytest.warns(uv.RecoveryWarning, match=r"model=load_pretrained\(\)"):
        result = uv.recover(A, y, noise_var, model=uv.load_pretrained("fast"))
    assert decibels(result.x, x) < 0 and not result.converged.any()


@pytest.mark.as_user
@pytest.mark.parametrize("drift", [lambda t: 2 * t, lambda t: 1.5 * np.sin(4 * t), lambda t: 0 * t])
def test_a_drift_that_smooth_columns_absorb_is_named(drift):
    random = np.random.default_rng(0)
    A = np.tril(toeplitz(0.93 ** np.arange(120)))
    baseline = drift(np.linspace(0, 1, 120))
    y = A @ (random.random(120) < 0.04) + 5 + baseline + 0.1 * random.normal(size=120)
    with warnings.catch_warnings(record=True, action="always") as caught:
        uv.recover(A, y, intercept=True)
    assert any("drift" in str(each.message) for each in caught) == baseline.any()
