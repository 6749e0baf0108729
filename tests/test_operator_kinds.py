"""Column norms, own estimators, lists, other libraries' physics, and operators of a real x."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch

import unfolded_vamp as uv
from tests.helpers import flat
from unfolded_vamp.linalg import matrix_free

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

    net = uv.UnfoldedVAMP(prior, 3)
    for own in (Own(A.shape), net.prepare(Own(A.shape))):
        torch.testing.assert_close(net(own, y, noise_var), net(A, y, noise_var))
    assert calls == [True, True]
