"""The network under PyTorch's own tools."""

import numpy as np
import pytest
import torch

from tests.helpers import flat
from unfolded_vamp import InputError, LayeredMixture, LearnedDenoiser, ScaleMixture, UnfoldedVAMP

# Two layers are too few to fit y.
pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")
A, Y, X, NOISE, PRIOR = flat(64, N=24, M=12, s=2)
A, Y, X = A.float(), Y[:4].float(), X.float()
NETWORKS = {
    "plain": lambda: UnfoldedVAMP(PRIOR, 2),
    "equalized": lambda: UnfoldedVAMP(PRIOR, 2, equalize=True, frozen="d"),
    "individual": lambda: UnfoldedVAMP(PRIOR, 2, "individual", clipping="matched"),
    "denoiser": lambda: UnfoldedVAMP(LearnedDenoiser(X, width=8), 2).eval(),
    "far units": lambda: UnfoldedVAMP(ScaleMixture([1e5, 1e6]).float(), 2),
    "mixture": lambda: UnfoldedVAMP(LayeredMixture(X, 2), 2),
}


def assert_close(ours, expected):
    torch.testing.assert_close(
        getattr(ours, "posterior", ours), expected.posterior, atol=2e-4, rtol=1e-3
    )


@pytest.mark.parametrize("kind", NETWORKS)
def test_export_compile_and_vmap_with_a_prepared_matrix(kind):
    net = NETWORKS[kind]()
    expected = net(A, 2 * Y, NOISE)
    prepared = net.prepare(A)
    exported = torch.export.export(net, (prepared, Y, NOISE)).module()
    assert_close(exported(prepared, 2 * Y, NOISE), expected)

    torch.compiler.reset()
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    assert_close(compiled(net.prepare(A), 2 * Y, NOISE), expected)

    prepared = net.prepare(A)
    assert_close(torch.vmap(lambda y: net(prepared, y, NOISE).posterior)(2 * Y), expected)
    assert_close(net(prepared, 2 * Y, NOISE), expected)
    with pytest.raises(InputError, match="not finite"):
        net(prepared, Y * np.nan, NOISE)


def test_a_compiled_network_has_the_same_gradient():
    net = NETWORKS["plain"]()
    torch.compiler.reset()
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    losses = (each(net.prepare(A), Y, NOISE).mean.square().sum() for each in (compiled, net))
    torch.testing.assert_close(*(torch.autograd.grad(loss, net.parameters()) for loss in losses))


@pytest.mark.parametrize("kind", NETWORKS)
def test_autocast_costs_no_precision(kind):
    net = NETWORKS[kind]()
    with torch.autocast("cpu", torch.bfloat16):
        estimate = net(A, Y, NOISE)
        from_half = net(A, X[:4] @ A.T, 1e-3).mean
    assert torch.equal(estimate.mean, net(A, Y, NOISE).mean)
    from_half.sum().backward()
    assert from_half.dtype == torch.float32 and net.layers[0].shift.grad.isfinite().all()


@pytest.mark.parametrize(("frozen", "free"), ["de", "ed"])
def test_d_or_e_can_be_frozen_alone(frozen, free):
    net = UnfoldedVAMP(PRIOR, 3)
    net.frozen = frozen
    before = {name: getattr(net, name).detach() for name in "de"}
    net(A, Y, NOISE).mean.square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.1).step()
    assert torch.equal(getattr(net, frozen), before[frozen])
    assert not torch.equal(getattr(net, free), before[free])
