"""A program written against version 0.1. Never edit to fit."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import unfolded_vamp as uv
from tests.helpers import DATA, decibels, flat


@dataclass(frozen=True)
class Wide(uv.Prior):
    variance: float

    def moments(self):
        return 0.0, self.variance

    def posterior(self, belief: uv.Belief) -> uv.Posterior:
        v = 1 / (1 / self.variance + belief.precision)
        mean = belief.natural * v
        return uv.Posterior(mean, v.expand_as(mean), torch.ones_like(mean))


def test_a_program_with_every_released_name():
    A, y, x, noise_var, _ = flat(4)
    net = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.05, 1.0), 20, "average", "cNLE", 0.9, 1, True)
    estimate = net(uv.UnfoldedVAMP.prepare(A), y, noise_var, all_layers=True)
    assert isinstance(estimate, uv.Estimate) and decibels(estimate.mean.detach(), x) < -35
    assert len(estimate.layer_means) == len(net.d) == len(net.e) == 20

    for model in (None, uv.load_pretrained(name="fast")):
        result = uv.recover(A=A, y=y, noise_var=None, prior=None, model=model)
        assert isinstance(result, uv.Recovery) and decibels(result.x, x) < -35
        assert result.converged.all() and result.variance.shape == result.support_probability.shape
        assert result.prior.rho * result.prior.variance == pytest.approx(0.05, rel=0.5)
        assert result.noise_var == pytest.approx(noise_var, rel=0.3)

    with pytest.warns(uv.RecoveryWarning):
        ridge = uv.recover(A, y, noise_var, Wide(0.05)).x
    expected = torch.linalg.solve(A.T @ A + noise_var / 0.05 * torch.eye(258), A.T @ y.T).T
    torch.testing.assert_close(ridge, expected, atol=1e-2, rtol=0)

    dct = uv.SubsampledDCT(N=258, rows=np.random.default_rng(0).permutation(258)[:129])
    own = uv.OrthonormalOperator(forward=dct.forward, adjoint=dct.adjoint, shape=dct.shape)
    fourier = uv.SubsampledFourier(258, dct.rows)
    assert fourier.check(y) and not own.check(y)
    for operator in (dct, own, fourier):
        assert decibels(uv.recover(operator, operator.forward(x)).x, x) < -100

    alphabet = uv.Discrete(values=[-1, 1], probabilities=[0.5, 0.5])
    weights = alphabet.weights(uv.Belief(mean=torch.ones(1), precision=torch.ones(1)))
    assert weights[1].item() == pytest.approx(1 / (1 + math.exp(-2)))
    assert (alphabet.energy, alphabet.is_complex) == (1, False)
    assert alphabet.sample((3,), torch.Generator(), torch.float32).abs().tolist() == [1, 1, 1]

    stored = uv.load_checkpoint(path=DATA / "format1.ckpt", prior=alphabet)
    assert stored.prior == alphabet and stored.trained_shape is None


@pytest.mark.parametrize(
    "call",
    [
        lambda: uv.BernoulliGaussian("0.1"),
        lambda: uv.UnfoldedVAMP(0.1),
        lambda: uv.recover("A.csv", np.ones(3)),
        lambda: uv.recover(np.eye(3), np.ones(3), model="fast"),
        lambda: uv.load_checkpoint(None),
        lambda: uv.SubsampledDCT(8, [0.5]),
    ],
)
def test_what_raised_a_type_error_still_does(call):
    with pytest.raises(TypeError) as caught:
        call()
    assert isinstance(caught.value, uv.InputError)
