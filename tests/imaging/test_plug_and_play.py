"""A user's own denoiser as the prior."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import nn

import unfolded_vamp as uv
from benchmarks.wavelets import image_of
from tests.helpers import assert_same, decibels
from tests.network.test_gradients import assert_gradients

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")

SHAPE = (24, 32)
X = image_of("camera", SHAPE).ravel()
RANDOM = np.random.default_rng(0)
MASK = RANDOM.random(SHAPE) < 0.5
CENTRE = np.hypot(*np.ix_(*map(np.fft.fftfreq, SHAPE))) < 0.1
OPERATORS = {
    "blocks": uv.BlockMatrix(RANDOM.normal(size=(28, 64)) / 8, SHAPE),
    "fourier": uv.MaskedFourier(MASK | CENTRE),
    "pixels": uv.MaskedPixels(MASK),
    "blur": uv.Convolution(SHAPE, np.ones((1, 3)) / 3),
}
A = OPERATORS["blocks"]


def total_variation(images, sigma):
    return np.stack([denoise_tv_chambolle(each, sigma, channel_axis=0) for each in images.numpy()])


class Shrinkage(nn.Module):
    """The exact denoiser for independent Gaussian pixels."""

    def __init__(self, variance=2.0):
        super().__init__()
        self.variance = nn.Parameter(torch.tensor(variance, dtype=torch.float64))

    def forward(self, images, sigma):
        return images * self.variance / (self.variance + sigma**2)


TV = uv.PlugAndPlay(total_variation)


@pytest.mark.parametrize("name", OPERATORS)
def test_total_variation_with_an_unknown_noise(name):
    clean = OPERATORS[name] @ X
    y = clean + 0.04 * np.random.default_rng(1).normal(size=clean.shape)
    result = uv.recover(OPERATORS[name], y, prior=TV, real=True)
    assert result.method == "denoiser" and result.converged and result.prior is TV
    least_squares = np.linalg.pinv(OPERATORS[name].to_dense().numpy()) @ y
    assert decibels(result.x, X) < decibels(least_squares.real, X) - 3
    assert 1 / 4 < result.noise_var / 0.04**2 < 4
    assert 1 / 4 < np.sum((result.x - X) ** 2) / result.variance.sum() < 4


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_probe_finds_the_posterior_variance(dtype):
    r = torch.randn(1, 2, 12, dtype=dtype, generator=torch.Generator().manual_seed(0))
    precision = torch.tensor([[[1.0], [4.0]]]).double()
    per_part = 2.0 / (1 + dtype.is_complex)
    found = uv.PlugAndPlay(Shrinkage(per_part), (2, 2, 3)).posterior(uv.Belief(r, precision))
    torch.testing.assert_close(found.variance, (1 / (1 / 2.0 + precision)).expand(1, 2, 12))
    torch.testing.assert_close(found.mean, r * precision * found.variance)


def test_the_units_and_the_source_of_the_shape_do_not_matter():
    y = A @ X
    expected = uv.recover(A, y, 1e-4, TV).x
    assert decibels(uv.recover(A, 255 * y, 1e-4 * 255**2, TV).x / 255, expected) < -50
    dense = A.to_dense().numpy()
    assert decibels(uv.recover(dense, y, 1e-4, TV.rescaled(2), shape=SHAPE).x, expected) < -50
    listed = uv.recover([uv.UnfoldedVAMP.prepare(A), A], np.stack([y, 0 * y]), 1e-4, TV).x
    assert decibels(listed[0], expected) < -50 and not listed[1].any()


def test_a_uniform_image():
    assert decibels(uv.recover(A, A @ np.ones_like(X), 0.0, TV).x, np.ones_like(X)) < -60


def test_a_denoiser_that_uses_autograd():
    def gradient_step(images, sigma):
        with torch.enable_grad():
            potential = images.requires_grad_().square().sum() / 2 * sigma**2 / (1 + sigma**2)
            return images - torch.autograd.grad(potential, images)[0]

    y = np.linspace(-1, 1, 16)
    result = uv.recover(np.eye(16), y, 0.1, uv.PlugAndPlay(gradient_step), shape=(4, 4))
    np.testing.assert_allclose(result.x, y / 1.1, atol=0.01)


@pytest.mark.parametrize("wrong", [lambda x, sigma: 0 * x, lambda x, sigma: 3 * x.flip(-1)])
def test_a_wrong_denoiser_is_warned_of(wrong):
    with pytest.warns(uv.RecoveryWarning):
        result = uv.recover(A, A @ X, 1e-4, uv.PlugAndPlay(wrong), max_iter=30)
    assert not result.converged


def test_a_network_trains_and_stores_a_denoiser(tmp_path):
    net = uv.UnfoldedVAMP(uv.PlugAndPlay(Shrinkage(3.0), SHAPE), 2, d=0.9, e=1).double()
    y = torch.from_numpy(A @ X)
    weights = [net.prior.denoiser.variance, net.layers[0].shift]
    assert_gradients(lambda: net(A, y, 0.01).mean.square().sum(), weights, 1e-4)
    uv.save_checkpoint(net, tmp_path / "net.ckpt")
    with pytest.raises(uv.InputError, match="prior="):
        uv.load_checkpoint(tmp_path / "net.ckpt")
    loaded = uv.load_checkpoint(tmp_path / "net.ckpt", prior=uv.PlugAndPlay(Shrinkage(), SHAPE))
    assert_same(loaded.double()(A, y, 0.01), net(A, y, 0.01))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": TV}, "needs the shape of an image of 16 pixels"),
        ({"prior": TV, "shape": (4, 5)}, "does not fit the 16 columns"),
        ({"prior": TV, "shape": 16}, "rows, columns"),
        ({"prior": TV, "basis": uv.DCT((4, 4))}, "leave out basis"),
        ({"model": uv.UnfoldedVAMP(TV)}, "leave out the model"),
        ({"prior": uv.PlugAndPlay(lambda x, sigma: x[0, 0], (4, 4))}, "in their shape"),
        ({"prior": uv.PlugAndPlay(lambda x, sigma: x / 0, (4, 4))}, "NaN or infinity at sigma"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(uv.InputError, match=message):
        uv.recover(np.eye(16), np.arange(16.0), **options)


class GradientStep(torch.nn.Module):
    """Like DeepInverse's GSDRUNet, it frees its graph unless `detach` is off."""

    def __init__(self):
        super().__init__()
        self.detach = True
        self.weight = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x, sigma):
        with torch.enable_grad():
            inner = (self.weight * x.requires_grad_()).tanh()
            (step,) = torch.autograd.grad(inner, x, x - inner, create_graph=not self.detach)
        return inner + step


class WarmStarted(torch.nn.Module):
    """Like its TGV, it starts from its last result."""

    def __init__(self):
        super().__init__()
        self.last = torch.zeros(())

    def forward(self, x, sigma):
        self.last = 0.5 * x.tanh() + 0.1 * self.last.sin()
        return self.last


@pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")
@pytest.mark.parametrize("denoiser", [GradientStep, WarmStarted])
def test_denoisers_that_use_autograd_or_keep_a_state_can_be_unfolded(denoiser):
    torch.manual_seed(0)
    A = torch.randn(8, 16) / 3
    net = uv.UnfoldedVAMP(uv.PlugAndPlay(denoiser(), (4, 4)), layers=2)
    for _ in range(2):
        net.zero_grad()
        net(A, A @ torch.rand(16), 0.01).mean.sum().backward()
        assert net.layers[0].shift.grad.abs().sum() > 0
    assert getattr(net.prior.denoiser, "detach", True)
