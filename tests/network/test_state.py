"""Nothing is hidden between layers: own layers work on all three tasks, and threads can share."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from lightning import Trainer

import unfolded_vamp as uv
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.priors.network_prior import NetworkPrior
from unfolded_vamp.training import ProblemDataModule, VAMPModule

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")
NAMES = ["paper", "images", "mimo"]


def problem_for(name, seed=0):
    generator = torch.Generator().manual_seed(seed)
    if name == "images":
        A = uv.BlockMatrix(torch.randn(20, 64, generator=generator) / 8, (16, 16))
        return A, A @ torch.rand(256, generator=generator).cumsum(0) / 100, 1e-6
    if name == "mimo":
        H = torch.randn(16, 16, generator=generator, dtype=torch.cfloat) / 4
        return H, H @ torch.tensor(uv.Discrete.qam(16).values), 0.02
    A = torch.randn(30, 60, generator=generator) / 30**0.5
    return A, A[:, :3].sum(1), 0.01


class AsksTwice(uv.VAMPLayer):
    """As a layer does that probes its denoiser."""

    def denoise(self, belief, estimators):
        posterior = super().denoise(belief, estimators)
        super().denoise(uv.Belief(belief.mean + 1, belief.precision), estimators)
        return uv.Posterior(*(part.clone() for part in posterior))


class OwnLinearStep(uv.VAMPLayer):
    def estimate(self, state, estimators, e):
        return estimators.linear(state.to_linear, estimators.noise_var * e)


class ThreeFields(uv.VAMPLayer):
    """It knows nothing of the memory in a state."""

    def forward(self, state, estimators, d=None, e=None):
        to_linear, signal, measured = state.to_linear, state.signal, state.measured
        step = super().forward(State(to_linear, signal, measured), estimators, d, e)
        return Step(State(step.state.to_linear, step.state.signal, step.state.measured), *step[1:])


@pytest.mark.parametrize("kind", [AsksTwice, OwnLinearStep, ThreeFields])
@pytest.mark.parametrize("name", NAMES)
@torch.no_grad()
def test_an_own_layer_that_changes_nothing_gives_the_same_estimate(name, kind):
    net = uv.load_pretrained(name)
    own = copy.deepcopy(net)
    for layer in own.layers:
        layer.__class__ = kind
    expected, found = (each(*problem_for(name)) for each in (net, own))
    torch.testing.assert_close(vars(found), vars(expected), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_two_threads_share_a_network(name):
    net = uv.load_pretrained(name).requires_grad_(False)
    problems = [problem_for(name, seed) for seed in range(6)]
    before = [dict(vars(each)) for each in (net.prior, *net.layers)]
    alone = [net(*each).mean for each in problems]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda each: net(*each).mean, problems))
    torch.testing.assert_close(together, alone, atol=0, rtol=0)
    assert [vars(each) for each in (net.prior, *net.layers)] == before


def test_a_prior_may_remember_from_layer_to_layer():
    seen = []

    class Counting(uv.BernoulliGaussian, NetworkPrior):
        def layer_step(self, belief, context, memory):
            seen.append((context.layer, memory))
            return self.posterior(belief), (memory or 0) + 10

    uv.UnfoldedVAMP(Counting(0.05), 3)(*problem_for("paper"))
    assert seen == [(0, None), (1, 10), (2, 20)]


def test_hooks_see_every_step_of_a_training():
    net = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.1), 2)
    calls = []
    net.register_forward_hook(lambda _, given, estimate: calls.append(estimate.mean.requires_grad))
    data = ProblemDataModule(N=20, M=10, s=2, batch_size=4, range={"share": 0.5})
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=4, limit_val_batches=0, **quiet).fit(VAMPModule(net), data)
    assert calls == [True] * 4
