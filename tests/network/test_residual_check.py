"""`explains_y`, and the warning of a direct call."""

import copy
import pickle
import warnings
from dataclasses import replace

import pytest
import torch

from tests.helpers import decibels, flat, problem
from unfolded_vamp import Discrete, RecoveryWarning, UnfoldedVAMP, last_backend, use_backend

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("backend", ["torch", "numba"])
@torch.no_grad()
def test_a_residual_that_contradicts_the_noise_warns_once_and_is_marked(backend):
    A, y, x, noise_var, prior = flat(8, M=160, N=120)
    y[[2, 5]] += 0.05 * torch.randn(2, 160, generator=torch.Generator().manual_seed(0))
    with use_backend(backend), pytest.warns(RecoveryWarning, match="2 of 8") as caught:
        estimate = UnfoldedVAMP(prior)(A, y, noise_var)
    assert last_backend() == backend and len(caught) == 1 and caught[0].filename == __file__
    assert (~estimate.explains_y).nonzero().flatten().tolist() == [2, 5]
    assert decibels(estimate.mean[[2, 5]], x[[2, 5]]) < -5  # so they are far better than zero


@pytest.mark.parametrize("noise_var", [0.1, 0.02, 1e-4, 0.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_solved_problems_are_not_flagged(noise_var, dtype):
    A, y, _, _, prior = problem(200, noise_var=noise_var)
    with warnings.catch_warnings(action="ignore"):
        estimate = UnfoldedVAMP(prior)(A.to(dtype), y.to(dtype), noise_var)
    assert estimate.explains_y.shape == (200,) and estimate.explains_y.double().mean() > 0.99


def test_a_training_loop_is_not_warned_of_layers_that_stop_short():
    A, y, _, _, prior = flat(8, M=160, N=120)
    net = UnfoldedVAMP(prior, 3)
    assert not net(A, y, 1e-9).explains_y.any()
    with pytest.warns(RecoveryWarning):
        net.eval()(A, y, 1e-9)


def test_copies_of_an_estimate_keep_its_details():
    qam = Discrete.qam(4)
    H = torch.eye(4, dtype=torch.cfloat)
    estimate = UnfoldedVAMP(qam, 2).requires_grad_(False)(H, torch.tensor(qam.values), 0.01)
    assert estimate.explains_y.shape == ()
    copies = [copy.copy(estimate), pickle.loads(pickle.dumps(estimate)), estimate.to("cpu")]
    for other in [*copies, replace(estimate, layer_means=None)]:
        assert other.llr.equal(estimate.llr) and other.explains_y.equal(estimate.explains_y)
