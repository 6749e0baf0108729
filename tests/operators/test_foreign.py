"""Column norms, own estimators, lists, other libraries' physics, and operators of a real x."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from torch import nn

import unfolded_vamp as uv
from tests.helpers import assert_same, decibels, flat
from unfolded_vamp.operators import matrix_free

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
MASK = RANDOM.random((8, 12)) < 0.5
ROWS = [0, *RANDOM.permutation(95)[:40] + 1]
GAINS = np.logspace(0, -2, 96)
EXACT = {
    "dct": uv.SubsampledDCT(96, ROWS),
    "fourier": uv.SubsampledFourier(96, ROWS),
    "masked fourier": uv.MaskedFourier(MASK),
    "pixels": uv.MaskedPixels(MASK),
    "periodic blur": uv.Convolution((8, 12), RANDOM.random((2, 3))),
    "blur": uv.Convolution((8, 12), RANDOM.random((4, 3)) + 1j, "constant"),
    "wavelet": uv.Wavelet((8, 12)),
    "basis": uv.DCT((8, 12)),
    "sparse": uv.as_operator(scipy.sparse.random_array((30, 96), density=0.2, rng=0)),
}


@pytest.mark.parametrize("small", [0, matrix_free.SMALL])
@pytest.mark.parametrize("kind", EXACT)
def test_column_norms_are_right_also_after_scaling(kind, small, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", small)
    A = EXACT[kind]
    right = A.to_dense().norm(dim=0)
    gains = torch.from_numpy(GAINS)
    torch.testing.assert_close(A.column_norms(), right)
    torch.testing.assert_close(uv.UnfoldedVAMP.prepare(A).column_norms(), right)
    torch.testing.assert_close((A @ pylops.Diagonal(-GAINS)).column_norms(), right * gains)
    scaled = A.ready(right.dtype, right.device).times(gains)
    torch.testing.assert_close(scaled.norms.flatten(), right * gains)


@pytest.mark.parametrize(("small", "spread"), [(0, 0.12), (matrix_free.SMALL, 1e-9)])
def test_column_norms_of_other_products(small, spread, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", small)
    basis = uv.Wavelet((8, 12), "bior2.2")
    for A in (basis, EXACT["blur"] @ basis, scipy.sparse.diags_array(GAINS) @ EXACT["blur"]):
        errors = (A.column_norms() / A.to_dense().norm(dim=0)).log()
        assert errors.square().mean().sqrt() < spread


def test_an_own_estimator_is_used():
    A, y, _, noise_var, prior = flat(2, N=60, M=30, s=3)
    calls = []

    class Own(uv.Operator):
        def forward(self, x):
            return x @ A.T

        def adjoint(self, y):
            return y @ A

        def estimator(self, y, average):
            calls.append(average)
            return super().estimator(y, average)

    net = uv.UnfoldedVAMP(prior, 3, equalize=False)
    for own in (Own(A.shape), net.prepare(Own(A.shape))):
        assert_same(net(own, y, noise_var), net(A, y, noise_var))
    assert len(calls) >= 2 and all(calls)


@pytest.mark.parametrize("prepare", [list, uv.UnfoldedVAMP.prepare])
@pytest.mark.parametrize("kinds", [("dct", "fourier"), ("masked fourier", "sparse", "blur")])
@pytest.mark.filterwarnings("ignore:.*diverged")
def test_a_list_of_operators_gives_what_one_call_each_gives(kinds, prepare):
    operators = [EXACT[kind] for kind in kinds]
    _, _, x, _, prior = flat(2, N=96, M=48, s=3, complex=True)
    net = uv.UnfoldedVAMP(prior, 3, equalize=True)
    y = [A.forward(x) for A in operators]
    right = torch.stack([net(A, each, 1e-3).mean for A, each in zip(operators, y, strict=True)])
    filled = uv.as_operator(operators).forward(x.expand(len(y), -1, -1))
    torch.testing.assert_close(net(prepare(operators), y, 1e-3).mean, right)
    torch.testing.assert_close(net(prepare(operators), filled, 1e-3).mean, right)
    noise_var = torch.full((len(y),), 1e-3, dtype=torch.double)
    torch.testing.assert_close(net(prepare(operators), filled[:, 0], noise_var).mean, right[:, 0])


def test_mistakes_in_a_list_are_named():
    net = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.1), 2)
    pair = [EXACT["dct"], EXACT["sparse"]]
    for A, y, message in [
        (pair, torch.ones(3, 1, 41), "2 operators"),
        (pair, torch.ones(2, 1, 41), "Operator 1 has 30 rows"),
        (pair, [torch.ones(2, 41), torch.ones(1, 30)], "same number of signals"),
        ([pair[0], torch.ones(41, 5)], torch.ones(2, 41), "same N"),
    ]:
        with pytest.raises(uv.InputError, match=message):
            net(A, y, 0.1)


class Downsampling(nn.Module):
    """With the interface of DeepInverse's linear physics, in single precision alone."""

    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(2, 1, 4, 4, generator=torch.Generator()))

    def A(self, x):
        return nn.functional.conv2d(x, self.kernel, stride=2, padding=1)

    def A_adjoint(self, y):
        return nn.functional.conv_transpose2d(y, self.kernel, stride=2, padding=1)


def test_a_physics_is_an_operator_on_flat_images():
    physics = Downsampling()
    A = uv.as_operator(physics, shape=(1, 8, 12))
    x = flat(4, N=96, M=48, s=2)[2]
    y = physics.A(x.float().view(-1, 1, 8, 12)).flatten(1).detach()
    assert A.shape == (48, 96) and decibels(uv.recover(A, y).x, x) < -60
    net = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.02), 3)
    net(uv.as_operator([physics] * 4, shape=(1, 8, 12)), y, 0.01).mean.sum().backward()
    assert physics.kernel.grad.abs().min() > 0
    with pytest.raises(uv.InputError, match=r"as_operator\(physics, shape="):
        net(physics, y, 0.01)
    with pytest.raises(uv.InputError, match="cannot measure an image"):
        uv.as_operator(physics, shape=(3, 8, 12))


class RealFFT(uv.Operator):
    def forward(self, x):
        return torch.fft.rfft(x, norm="ortho")[..., 1:31]

    def adjoint(self, y):
        return torch.fft.irfft(nn.functional.pad(y, (1, 18)), norm="ortho") / 2


def real_fft():
    transform = pylops.signalprocessing.FFT(96, real=True)
    return pylops.Restriction(49, sorted({k // 2 for k in ROWS}), dtype=complex) @ transform


@pytest.mark.parametrize("small", [0, matrix_free.SMALL])
@pytest.mark.parametrize("build", [real_fft, lambda: RealFFT((30, 96))])
def test_an_operator_from_real_to_complex(build, small, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", small)
    A = uv.as_operator(build())
    _, _, x, _, prior = flat(3, N=96, M=48, s=3)
    noise = torch.randn(3, A.shape[0], dtype=torch.cdouble, generator=torch.Generator())
    y = A.forward(x) + 1e-3 * noise
    found = uv.recover(A, y)
    assert not found.x.is_complex() and decibels(found.x, x) < -45

    columns = A.forward(torch.eye(96, dtype=torch.double)).T
    net = uv.UnfoldedVAMP(prior, 8, d=0.9, e=1)
    right = net(torch.cat([columns.real, columns.imag]), torch.cat([y.real, y.imag], 1), 1e-6 / 2)
    torch.testing.assert_close(net(A, y, 1e-6).mean, right.mean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"likelihood": uv.Outliers()}])
def test_recover_takes_a_list_of_operators_with_different_rows(options):
    operators = [EXACT["dct"], uv.SubsampledDCT(96, RANDOM.permutation(96)[:60])]
    x = flat(2, N=96, M=48, s=3)[2]
    y = [A.forward(each) for A, each in zip(operators, x, strict=True)]
    y = [each + 1e-3 * torch.randn(len(each), generator=torch.Generator()) for each in y]
    found = uv.recover(operators, y, **options)
    assert found.x.shape == (2, 96) and decibels(found.x, x) < -40


@pytest.mark.parametrize("kind", [*EXACT, "list"])
@pytest.mark.parametrize("pickled", [False, True])
def test_the_products_are_those_of_the_entries(kind, pickled):
    A = uv.as_operator([EXACT["dct"], EXACT["pixels"]] if kind == "list" else EXACT[kind])
    entries = A.to_dense()
    if pickled:
        A = pickle.loads(pickle.dumps(uv.UnfoldedVAMP.prepare(A)))
    random = torch.Generator().manual_seed(0)
    x = torch.randn(*A.shape[:-2], 2, 96, dtype=entries.dtype, generator=random)
    y = x @ entries.mT
    torch.testing.assert_close(A.forward(x), y)
    torch.testing.assert_close(A.adjoint(y), y @ entries.conj())
    torch.testing.assert_close(A.column_norms(), entries.norm(dim=-2))
