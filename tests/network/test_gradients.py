"""Gradients against finite differences, on both sides of each limit of size."""

import pytest
import torch
from torch import nn

from tests.helpers import assert_same, flat
from unfolded_vamp import (
    BlockMatrix,
    Convolution,
    Operator,
    ScaleMixture,
    UnfoldedVAMP,
    as_operator,
)
from unfolded_vamp.linalg import lmmse
from unfolded_vamp.network import inputs
from unfolded_vamp.operators import matrix, matrix_free

pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")


class Products(Operator):
    def __init__(self, entries):
        super().__init__(entries.shape)
        self.entries = entries

    def forward(self, x):
        return x @ self.entries.T

    def adjoint(self, y):
        return y @ self.entries.conj()


def assert_gradients(loss, tensors, tolerance):
    """Each tensor's slope along a random direction."""
    generator = torch.Generator().manual_seed(0)
    for tensor, gradient in zip(tensors, torch.autograd.grad(loss(), tensors), strict=True):
        step = 1e-5 * torch.randn(tensor.shape, generator=generator, dtype=tensor.dtype)
        with torch.no_grad():
            tensor += step
            above = loss()
            tensor -= 2 * step
            below = loss()
            tensor += step
        found = (gradient.conj() * step).real.sum()
        assert float(found) == pytest.approx(float(above - below) / 2, rel=tolerance)


def check(form, tolerance, M=16, is_complex=False, **settings):
    A, y, x, *_ = flat(3, N=30, M=M, s=3, snr_db=15, complex=is_complex)
    prior = ScaleMixture([0.3, 2.0])
    net = UnfoldedVAMP(prior, 3, d=0.8, clipping="matched", **settings).double()
    noise_var = torch.tensor(0.01, dtype=torch.double)
    inputs = [each.requires_grad_() for each in (A, y, noise_var)]

    @torch.enable_grad()  # as in training, where a diverged estimate is left as it is
    def loss():
        estimate = net(form(A), y, noise_var)
        return (estimate.mean - x).abs().square().sum() + estimate.variance.sum()

    assert_gradients(loss, [*inputs, net.layers[1].shift, *prior.parameters()], tolerance)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("M", [16, 45])
@pytest.mark.parametrize("settings", [{}, {"equalize": False}, {"variances": "individual"}])
def test_a_matrix_and_a_small_operator(settings, M, is_complex):
    check(Products if is_complex else as_operator, 1e-5, M, is_complex, **settings)


@pytest.mark.parametrize(
    ("form", "M", "is_complex", "equalize"),
    [
        (Products, 16, False, False),
        (Products, 16, True, True),
        (Products, 45, True, False),
        (torch.Tensor.to_sparse, 45, False, True),
    ],
)
def test_a_large_operator(form, M, is_complex, equalize, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", 0)
    monkeypatch.setattr(matrix_free.MatrixFree, "_materialised", None)
    monkeypatch.setattr(lmmse, "_ACCURACY", 1e-16)  # or the differences would show the solver
    check(form, 0.01, M, is_complex, equalize=equalize)


def test_a_batch_that_is_cut_into_chunks(monkeypatch):
    monkeypatch.setattr(inputs, "_SIGNAL_ENTRIES", 1)
    monkeypatch.setattr(matrix, "_GROUP_ENTRIES", 1)
    A, y, _, _, prior = flat(2, N=30, M=16, s=3)
    both = torch.stack([A, A.flip(0)]).requires_grad_()
    net = UnfoldedVAMP(prior, 3, clipping="matched").double()
    assert_gradients(lambda: net(both, torch.stack([y, y.flip(1)]), 0.01).mean.sum(), [both], 1e-5)


def test_a_matrix_with_repeated_singular_values():
    A, _, x, _, prior = flat(2, N=30, M=16, s=3)
    A = torch.linalg.qr(A.T).Q.T.contiguous().requires_grad_()
    net = UnfoldedVAMP(prior, 3, clipping="matched").double()
    assert_gradients(lambda: (net(A, x @ A.T, 0.01).mean - x).square().sum(), [A], 1e-5)


@pytest.mark.parametrize("equalize", [False, True])
def test_a_block_matrix(equalize):
    Phi, _, x, _, prior = flat(4, N=16, M=10, s=2)
    A = BlockMatrix(Phi.requires_grad_(), (8, 8))
    net = UnfoldedVAMP(prior, 3, clipping="matched", equalize=equalize).double()
    assert_gradients(lambda: net(A, A.forward(x.ravel()), 0.01).mean.square().sum(), [Phi], 1e-5)


@pytest.mark.parametrize("prepare", [lambda A: A, UnfoldedVAMP.prepare])
@pytest.mark.parametrize("kind", ["kernel", "sparse", "composed"])
def test_nothing_derived_outlives_its_parameters(kind, prepare):
    _, _, x, _, prior = flat(2, N=30, M=16, s=3)
    kernel = torch.tensor([0.2, 1.0, 0.5], dtype=torch.double)
    weights, build = {
        "kernel": (kernel, lambda each: Convolution(30, each)),
        "sparse": (Convolution(30, kernel).to_dense().to_sparse_csr(), as_operator),
        "composed": (kernel, lambda each: Convolution(30, each) @ Convolution(30, kernel)),
    }[kind]
    weights = nn.Parameter(weights.clone())
    A = prepare(build(weights))
    net = UnfoldedVAMP(prior, 2).double()
    y = A.forward(x).detach()
    for _ in range(2):
        net(A, y, 0.01).mean.sum().backward()
        with torch.no_grad():
            net(A, y, 0.01)
            (weights.values() if kind == "sparse" else weights).mul_(1.5)
            torch.testing.assert_close(A.forward(x), build(weights).forward(x))
            assert_same(net(A, y, 0.01), net(build(weights), y, 0.01))
