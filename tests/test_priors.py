import numpy as np
import pytest
import torch

from unfolded_vamp import Belief, BernoulliGaussian, Discrete


def posterior(prior, mean, precision):
    belief = Belief(torch.tensor(np.array([mean])), torch.tensor([precision], dtype=torch.float64))
    return [part.item() for part in prior.posterior(belief)]


def by_summation(points, masses, mean, precision):
    h = 1 if isinstance(mean, complex) else 0.5
    weights = masses * np.exp(-h * precision * abs(points - mean) ** 2)
    weights /= weights.sum()
    first = (weights * points).sum()
    return [first, (weights * abs(points - first) ** 2).sum(), weights[points != 0].sum()]


@pytest.mark.parametrize("precision", [0.01, 1.0, 40.0])
@pytest.mark.parametrize("mean", [0.0, -0.4, 2.5, 0.3 - 0.8j])
def test_bernoulli_gaussian_matches_numerical_integration(mean, precision):
    rho, variance, axis = 0.1, 1.7, np.linspace(-12, 12, 800)
    if isinstance(mean, complex):
        points = (axis[:, None] + 1j * axis).ravel()
        slab = np.exp(-(abs(points) ** 2) / variance)
    else:
        points, slab = axis, np.exp(-(axis**2) / 2 / variance)
    expected = by_summation(
        np.r_[0, points], np.r_[1 - rho, rho * slab / slab.sum()], mean, precision
    )
    actual = posterior(BernoulliGaussian(rho, variance), mean, precision)
    assert actual == pytest.approx(expected, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(("values", "mean"), [([-1, 0, 2], 0.7), ([1j, 0, -1], -0.2 + 0.5j)])
def test_discrete_matches_summation(values, mean):
    masses = [0.2, 0.7, 0.1]
    expected = by_summation(np.array(values), np.array(masses), mean, 3.0)
    assert posterior(Discrete(values, masses), mean, 3.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "prior", [BernoulliGaussian(0.2, 3.0), Discrete([0, 1, 3], [0.5, 0.3, 0.2])]
)
def test_samples_have_the_stated_moments(prior):
    x = prior.sample((200_000,), torch.Generator().manual_seed(0), torch.float64)
    assert (x.mean().item(), x.var().item()) == pytest.approx(prior.moments(), abs=0.02)


@pytest.mark.parametrize(
    "build",
    [
        lambda: BernoulliGaussian(0),
        lambda: BernoulliGaussian(1.5),
        lambda: BernoulliGaussian(0.1, -1),
        lambda: Discrete([1]),
        lambda: Discrete([0, 0]),
        lambda: Discrete([0, 1], [0.5, 0.6]),
    ],
)
def test_wrong_parameters_are_refused(build):
    with pytest.raises(ValueError):
        build()
