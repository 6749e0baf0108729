import numpy as np
import pytest
import torch

from unfolded_vamp import Belief, BernoulliGaussian, Discrete, Prior, ScaleMixture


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


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("r", [-40.0, -2.0, 0.1, 1.5, 30.0])
def test_a_scale_mixture_matches_numerical_integration(r, nonnegative):
    variances, weights, precision = np.array([0.3, 20.0]), np.array([0.2, 0.1]), 4.0
    x = (np.arange(0 if nonnegative else -500_000, 500_000) + 0.5) * 1e-4
    slabs = weights / np.sqrt(2 * np.pi * variances) @ np.exp(-(x**2) / 2 / variances[:, None])
    exponents = -precision / 2 * (np.r_[0, x] - r) ** 2
    masses = np.r_[0.7, slabs * (1 + nonnegative) * 1e-4] * np.exp(exponents - exponents.max())
    mean = np.average(np.r_[0, x], weights=masses)
    variance = np.average((np.r_[0, x] - mean) ** 2, weights=masses)

    prior = ScaleMixture(variances, weights, nonnegative).requires_grad_(False)
    belief = Belief(torch.tensor([r]).double(), torch.tensor([precision]).double())
    expected = [mean, variance, 1 - masses[0] / masses.sum()]
    assert torch.cat(prior.posterior(belief)).tolist() == pytest.approx(expected, rel=5e-3)
    log_evidence = np.log(masses.sum() * precision**0.5) + exponents.max()
    assert prior.log_evidence(belief).item() == pytest.approx(log_evidence, abs=1e-3)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_scale_mixture_draws_its_moments_and_em_finds_its_weights(nonnegative):
    truth = ScaleMixture([1, 50], [0.2, 0.05], nonnegative).requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    x = truth.sample((50_000,), generator, torch.float64)
    assert [x.mean(), x.var()] == pytest.approx(list(map(float, truth.moments())), abs=0.2)
    belief = Belief(x + 0.1 * torch.randn(50_000, generator=generator), torch.tensor([100.0]))
    prior = ScaleMixture([1, 50], nonnegative=nonnegative).requires_grad_(False)
    for _ in range(15):
        prior = prior.em_update(belief, prior.posterior(belief))
    assert prior.weights.tolist() == pytest.approx([0.2, 0.05], abs=0.01)


def test_a_rescaled_prior_is_that_of_the_scaled_signal():
    belief = Belief(torch.linspace(-1, 4, 9), torch.tensor([2.0]))
    general, exact = Prior.rescaled(Discrete([0, 1]), 1.5).rescaled(2), Discrete([0, 3])
    for _ in range(2):
        torch.testing.assert_close(general.posterior(belief), exact.posterior(belief))
        general, exact = (p.em_update(belief, p.posterior(belief)) for p in (general, exact))
    assert general.moments() == pytest.approx(exact.moments())
