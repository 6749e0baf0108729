"""The network with a controller, and what the networks with average variances admit."""

import itertools
import warnings

import pytest
import torch

import unfolded_vamp as uv
from tests.helpers import beam_grid, decibels, on_matrix
from unfolded_vamp.experiments.baselines import sbl
from unfolded_vamp.network.clusters import over_supports

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")


@pytest.fixture(autouse=True)
def no_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def blur(N=48):
    return (-((torch.arange(N)[:, None] - torch.arange(N)) ** 2) / 8).exp()


@pytest.mark.parametrize(("dtype", "L"), [(torch.float64, 1), (torch.complex128, 3)])
def test_the_tree_over_supports_equals_their_plain_sum(dtype, L):
    n, h = 4, 1.0 if dtype.is_complex else 0.5
    A, y = torch.randn(6, n, dtype=dtype), torch.randn(6, L, dtype=dtype)
    gram, matched = A.mH @ A, A.mH @ y
    log_odds, slab = torch.randn(n).double(), torch.rand(n).double() + 0.5
    weights, means, squares = [], [], []
    supports = torch.tensor(list(itertools.product([False, True], repeat=n)))
    for on in supports:
        covariance = torch.zeros_like(gram)
        inner = torch.linalg.inv(gram[on][:, on] + torch.diag(1 / slab[on]))
        covariance[on[:, None] & on] = inner.flatten()
        means.append(covariance @ matched)
        fit = (matched.conj() * means[-1]).sum().real
        volume = torch.linalg.slogdet(inner)[1] - slab[on].log().sum()
        weights.append(log_odds[on].sum() + h * (fit + L * volume))
        squares.append(means[-1].abs().square().mean(1) + covariance.diagonal().real)
    weights = torch.stack(weights).softmax(0)
    mean = (weights[:, None, None] * torch.stack(means)).sum(0)
    variance = weights @ torch.stack(squares) - mean.abs().square().mean(1)

    found = over_supports(*(part[..., None] for part in (gram, matched, log_odds, slab)))
    expected = (mean, variance, weights @ supports.double())
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.to(theirs).view(theirs.shape), theirs, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("matrix", "snr_db"), [(blur, 30), (beam_grid, 20), (lambda: torch.randn(24, 48).double(), 75)]
)
def test_it_leads_sbl_without_a_prior_and_knows_its_error(matrix, snr_db):
    A = matrix()
    x, y, noise_var = on_matrix(A, 3, snr_db, 128)
    estimate = uv.load_pretrained()(A, y, noise_var)
    assert (
        decibels(estimate.mean, x) < decibels(sbl.estimate(A[None], y[None], noise_var)[0], x) - 1
    )
    assert 0.25 < (estimate.mean - x).abs().square().sum() / estimate.variance.sum() < 2.5
    sure = estimate.support_probability > 0.99
    assert sure.sum() > 100 and (x[sure] == 0).float().mean() < 0.02


@pytest.mark.parametrize("matrix", [beam_grid, lambda: torch.randn(110, 200)])
def test_its_estimate_follows_the_units_of_y_and_of_the_matrix(matrix):
    A = matrix()
    _, y, noise_var = on_matrix(A, 3, 20, 6)
    network = uv.load_pretrained()
    plain, other = network(A, y, noise_var), network(1e3 * A, 1e-5 * y, 1e-10 * noise_var)
    torch.testing.assert_close(1e8 * other.mean, plain.mean, atol=2e-3, rtol=0)
    torch.testing.assert_close(1e16 * other.variance, plain.variance, atol=1e-3, rtol=0.02)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("name", ["paper", "robust", "fast", "anytime"])
def test_older_weights_lose_little_to_the_units_of_y(name, backend):
    A = torch.randn(129, 258) / 129**0.5
    x, y, noise_var = on_matrix(A, 12, 10, 48)
    network = uv.load_pretrained(name)
    with uv.use_backend(backend):
        plain = decibels(network(A, y, noise_var).mean, x)
        for unit in (1e-4, 1e4):
            assert decibels(network(A, unit * y, unit**2 * noise_var).mean, unit * x) < plain + 0.5


def test_on_an_incoherent_matrix_the_kernel_runs_it_with_average_variances():
    A = torch.randn(110, 200).double() * torch.linspace(0.5, 1, 200)
    x, y, noise_var = on_matrix(A, 10, 25, 5)
    network = uv.load_pretrained().double()
    with uv.use_backend("numba"):
        compiled = network(A, y, noise_var)
        assert uv.last_backend() == "numba"
    torch.testing.assert_close(
        compiled.posterior, network(A, y, noise_var).posterior, atol=1e-7, rtol=1e-5
    )
    assert decibels(compiled.mean, x) < -25


def test_a_prior_for_each_entry_is_obeyed():
    A = torch.randn(12, 60)
    rho = torch.tensor([0.25, 0, 0]).repeat(20)
    rho[0] = 1
    variance = torch.logspace(-2, 2, 60)
    prior = uv.BernoulliGaussian(rho, variance)
    x = prior.sample((64, 60), torch.default_generator, torch.float32)
    y = x @ A.T + 0.1 * torch.randn(64, 12)
    network = uv.load_pretrained()
    blind = network(A, y, 0.01)
    network.prior = prior
    told = network(A, y, 0.01)
    assert not told.mean[:, rho == 0].any() and (told.support_probability[:, 0] == 1).all()
    assert decibels(told.mean, x) < decibels(blind.mean, x) - 5
    with pytest.raises(uv.InputError, match=r"\(60,\).*\(59,\)"):
        network(A[:, 1:], y, 0.01)


def test_groups_gain_from_their_support_and_not_from_each_other():
    A = torch.randn(16, 60, dtype=torch.complex64)
    x, y, noise_var = on_matrix(A, 9, 15, 6, snapshots=8)
    network = uv.load_pretrained()
    joint = network(A, y, noise_var, joint=True)
    singly = network(A, y.flatten(0, 1), noise_var).mean.view(x.shape)
    assert decibels(joint.mean, x) < decibels(singly, x) - 5
    alone = network(A, y[2], noise_var, joint=True)
    torch.testing.assert_close(alone.mean, joint.mean[2], atol=1e-3, rtol=0)
    for wrong, options in ((y.mT, {"joint": True}), (y, {})):
        with pytest.raises(uv.InputError, match=rf"\(16, 60\).*\(6, {wrong.shape[1]}, "):
            network(A, wrong, noise_var, **options)


def test_with_a_basis_it_estimates_the_signal_and_is_stored_whole(tmp_path):
    A, basis = torch.randn(16, 24), torch.randn(24, 40)
    coefficients, y, noise_var = on_matrix(A @ basis, 2, 30, 8)
    network = uv.load_pretrained()
    network.basis = basis
    uv.save_checkpoint(network, tmp_path / "net.json")
    mean = uv.load_checkpoint(tmp_path / "net.json")(A, y, noise_var).mean
    assert (
        mean.equal(network(A, y, noise_var).mean) and decibels(mean, coefficients @ basis.T) < -25
    )
    with pytest.raises(uv.InputError, match=r"\(24, 40\).*\(16, 23\)"):
        network(A[:, 1:], y, noise_var)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (30, 6)])
def test_odd_problems_give_finite_results(shape):
    A = torch.randn(shape)
    A[:, 1:2] = 0
    y = torch.stack([A[:, 0], 0 * A[:, 0]])
    estimate = uv.load_pretrained()(A, y, 0.0)
    assert all(part.isfinite().all() for part in estimate.posterior)
    torch.testing.assert_close(estimate.mean @ A.T, y, atol=0.05, rtol=0.2)


def test_a_graph_computes_the_same():
    A = torch.randn(8, 12)
    _, y, noise_var = on_matrix(A, 2, 20, 3)
    network = uv.UnfoldedVAMP(uv.UnknownSparsity(), 3, "adaptive")
    network.controller = uv.load_pretrained().controller
    prepared = network.prepare(A)
    mapped = torch.vmap(lambda each: network(prepared, each, noise_var).mean)(y)
    torch.testing.assert_close(mapped, network(A, y, noise_var).mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["fast", "anytime"])
def test_average_variances_neither_diverge_nor_are_certain_on_coherent_columns(name):
    A = beam_grid()
    x, y, noise_var = on_matrix(A, 3, 30, 64)
    with pytest.warns(uv.RecoveryWarning, match=r"nearly repeat.*load_pretrained\(\)"):
        estimate = uv.load_pretrained(name)(A, y, noise_var)
    assert decibels(estimate.mean, x) < 0 and estimate.support_probability.max() < 0.9
    assert ((y - estimate.mean @ A.T).norm(dim=1) < 1.01 * y.norm(dim=1)).all()


def test_a_fast_operator_gets_that_warning_too():
    kernel = (-(torch.arange(-8.0, 9) ** 2) / 8).exp()
    A = uv.Convolution((48, 64), kernel.outer(kernel))
    y = A.forward(1.0 * (torch.arange(48 * 64) % 100 == 0))
    with pytest.warns(uv.RecoveryWarning, match="nearly repeat"):
        assert uv.load_pretrained("robust")(A, y, 1e-4).support_probability.max() < 0.9


def test_incoherent_columns_get_no_such_warning():
    A = torch.randn(129, 258) / 129**0.5
    _, y, noise_var = on_matrix(A, 12, 20, 4)
    with warnings.catch_warnings(action="error"):
        assert uv.load_pretrained("robust")(A, y, noise_var).support_probability.max() > 0.999


def test_equalising_is_the_default_but_for_the_papers_algorithm_and_stored_weights():
    prior = uv.BernoulliGaussian(0.1)
    assert uv.UnfoldedVAMP(prior).equalize and uv.load_pretrained("robust").equalize
    assert not uv.UnfoldedVAMP(prior, clipping="paper").equalize
    network = uv.UnfoldedVAMP(prior)
    network.load_state_dict(uv.UnfoldedVAMP(prior, equalize=False).state_dict())
    assert not network.equalize and not uv.load_pretrained("paper").equalize
