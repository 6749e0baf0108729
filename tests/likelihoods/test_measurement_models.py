"""Uneven noise, gaps, offsets, outliers, few bits, a real x and a shared support."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from benchmarks.measurement_models import CONTESTS, draw
from tests.helpers import QUICK, SHORT, command, decibels, refusal, rows
from unfolded_vamp import (
    Belief,
    BernoulliGaussian,
    Discrete,
    InputError,
    Outliers,
    Quantized,
    SubsampledDCT,
    UnfoldedVAMP,
    load_checkpoint,
    load_pretrained,
    recover,
    state_evolution,
)
from unfolded_vamp.likelihoods.base import Gaussian

pytestmark = pytest.mark.filterwarnings(
    "error::unfolded_vamp.RecoveryWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
RANDOM = np.random.default_rng(1)
A, X, Z, NOISE = draw(RANDOM)
X, Z, NOISE = X[:4], Z[:4], NOISE[:4]
Y = Z + NOISE
WRONG = RANDOM.random(Y.shape) < 0.05
MASK = RANDOM.random(Y.shape) < 0.85


def tensor(value):
    return torch.atleast_1d(torch.tensor(np.asarray(value) + 0.0))


@pytest.mark.parametrize("contest", CONTESTS, ids=lambda contest: contest.__name__)
def test_each_reaches_its_reference(contest):
    ours, reference = contest(np.random.default_rng(50)).decibels()
    assert ours <= reference + CONTESTS[contest] and ours < -20


@pytest.mark.parametrize("centre", [0.2, -3, 12, -45, 900, 1e5])
@pytest.mark.parametrize("number", range(5))
def test_the_quantized_posterior_far_into_the_tails(centre, number):
    edges = [-np.inf, -1, 0.5, 0.50001, 0.6, np.inf]
    deviation = 0.7
    nearest = np.clip(centre, *edges[number : number + 2])
    scale = deviation / max(1, abs(nearest - centre) / deviation)
    low, high = np.clip(np.subtract(edges[number : number + 2], nearest), -40 * scale, 40 * scale)

    def moment(k):
        def density(t):
            return t**k * np.exp(-t * (t + 2 * (nearest - centre)) / (2 * deviation**2))

        return integrate.quad(density, low, high, epsabs=1e-9 * (high - low) ** (k + 1))[0]

    shift = moment(1) / moment(0)
    variance = moment(2) / moment(0) - shift**2
    belief = Belief(tensor(centre), tensor(deviation**-2))
    found = Quantized(edges[1:-1]).posterior(tensor(number), belief)
    assert found[0].item() == pytest.approx(nearest + shift, abs=1e-2 * variance**0.5)
    assert found[1].item() == pytest.approx(variance, rel=1e-2)
    if number in (0, 4):  # an open bin is one bit
        bit = Quantized([edges[max(1, number)]]).posterior(tensor(number / 4), belief)
        torch.testing.assert_close(bit, found, rtol=1e-2, atol=0)


@pytest.mark.parametrize("value", [0.1, 0.9, 1.2, 40, 1e12])
def test_the_outlier_posterior_far_into_the_tails(value):
    y = tensor([value, -2, -1, 0, 0, 1, 2, -3, 0])  # of the median 0
    belief = stats.norm(0.2, 0.25)
    stray = 0.05 * stats.cauchy(0, y.abs().median().item()).pdf(value)
    moments = [
        0.95 * belief.pdf(value) * value**k + stray * belief.expect(lambda z, k=k: z**k)
        for k in range(3)
    ]
    mean, variance = Outliers().posterior(y, Belief(0 * y + 0.2, tensor(16)))
    assert mean[0].item() == pytest.approx(moments[1] / moments[0])
    assert variance[0].item() == pytest.approx(moments[2] / moments[0] - mean[0].item() ** 2)


def test_everything_at_once_on_a_complex_matrix_with_a_mean():
    B = A + 1 + 1j * np.roll(A, 1, 0)
    y = np.where(
        MASK, X @ B.T + (NOISE + 1j * NOISE[::-1]) / 2**0.5 + 300 * WRONG + (1e6 + 2j), np.nan
    )
    options = {"observed": MASK, "intercept": True, "real": True, "likelihood": Outliers()}
    result = recover(B, y, np.full(100, 9e-4), **options)
    assert decibels(result.x, X) < -33 and np.isrealobj(result.x)
    assert np.array_equal(result.outlier_probability > 0.5, WRONG & MASK)
    np.testing.assert_allclose(result.intercept - 1e6, 2j, atol=0.1)
    assert result.noise_var == pytest.approx(9e-4)


def test_outliers_among_coherent_columns():
    K = np.exp(-((np.arange(60)[:, None] - np.arange(60)) ** 2) / 8)
    x = np.eye(60)[[10, 14, 40]].sum(0)
    wrong = np.isin(np.arange(60), [12, 30, 31])
    result = recover(K, K @ x + NOISE[0, :60] / 10 + 20 * wrong, likelihood=Outliers())
    assert decibels(result.x, x) < -30 and np.array_equal(result.outlier_probability > 0.5, wrong)


def test_complex_bins_with_saturation():
    B = A + 1j * np.roll(A, 1, 0)
    x = X * np.exp(1j * np.arange(200))
    thresholds = np.linspace(-1, 1, 15)
    z = x @ B.T + NOISE
    y = np.digitize(z.real, thresholds) + 1j * np.digitize(z.imag, thresholds)
    assert decibels(recover(B, y, likelihood=Quantized(thresholds)).x, x) < -27


def test_a_large_operator_with_gaps_an_offset_and_outliers():
    random = np.random.default_rng(0)
    operator = SubsampledDCT(4000, random.permutation(4000)[:1500])
    x = random.normal(size=4000) * (random.random(4000) < 0.04)
    y = operator @ x + 0.003 * random.normal(size=1500) + 9
    options = {"intercept": True, "observed": random.random(1500) < 0.9}
    assert decibels(recover(operator, y, **options).x, x) < -40
    y[::25] = 0
    assert decibels(recover(operator, y, likelihood=Outliers(), **options).x, x) < -39


@pytest.mark.parametrize("given", [{}, {"prior": BernoulliGaussian(0.05)}])
def test_noise_per_signal_and_a_batch_of_matrices(given):
    levels = np.array([0.01, 0.1, 1, 3])[:, None]
    y = np.stack([Z + levels * NOISE, -Z + levels * NOISE]) + 5
    result = recover(np.stack([A, -A]), y, 9e-4 * levels**2, intercept=True, **given)
    ratios = ((result.x - X) ** 2).sum(-1) / result.variance.sum(-1)
    assert 0.2 < ratios.min() < ratios.max() < 4 and result.intercept.shape == (2, 4)


@pytest.mark.parametrize("given", [{}, {"prior": BernoulliGaussian(0.07)}, {"observed": True}])
def test_a_shared_support_with_more(given):
    random = np.random.default_rng(2)
    A, x, _, noise = draw(random, M=40 if "observed" in given else 30, s=14)
    x = random.normal(size=x.shape) * (x[0] != 0)
    if "observed" in given:
        given = {"observed": random.random(noise.shape) < 0.9}
    result = recover(A, x @ A.T + noise, joint=True, **given)
    assert decibels(result.x, x) < -22
    assert np.ptp(result.support_probability, axis=0).max() < 1e-4


def test_directions_of_arrival_share_a_support():
    random = np.random.default_rng(0)
    D = np.exp(1j * np.pi * np.outer(np.arange(16), np.arange(60) / 30))
    x = np.zeros((8, 60), complex)
    x[:, [10, 14, 40]] = random.normal(size=(8, 3)) + 1j * random.normal(size=(8, 3))
    assert decibels(recover(D, x @ D.T + 0.1 * random.normal(size=(8, 16)), joint=True).x, x) < -28


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.where(MASK, Y, np.nan), {}, "observed"),
        (np.where(MASK, Y, np.nan), {"observed": MASK[0]}, "observed"),
        (Y, {"observed": np.zeros(100, bool)}, "0 observed entries"),
        (Y, {"observed": [3, 5]}, "not indices"),
        (Y, {"noise_var": np.ones(4)}, r"\(4, 1\) for each signal"),
        (Y, {"noise_var": -np.ones(100)}, "at least 0"),
        (np.sign(Y), {"likelihood": Quantized([0])}, "bin numbers from 0 to 1"),
        (Y, {"likelihood": Outliers}, "must be a Likelihood"),
        (Y, {"joint": True, "prior": Discrete([0, 1], [0.9, 0.1])}, "spike and Gaussians"),
        (Y, {"likelihood": Outliers(), "model": load_pretrained("fast")}, "train it with"),
        (Y, {"real": True, "prior": Discrete([0, 1j])}, "contradicts"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(InputError, match=message):
        recover(A, y, **options)


@pytest.mark.parametrize("variances", ["average", "individual"])
def test_the_generalised_layer_with_plain_noise_is_the_plain_layer(variances):
    arguments = (BernoulliGaussian(0.05), 4, variances)
    plain = UnfoldedVAMP(*arguments, equalize=True).double()
    general = UnfoldedVAMP(*arguments, equalize=True, likelihood=Gaussian()).double()
    torch.testing.assert_close(*(net(A, tensor(Y), 9e-4).mean for net in (plain, general)))


def test_training_on_one_bit(tmp_path):
    small = ["data.N=40", "data.M=80", "data.s=3", "model.d=0.3", "model.e=1"]
    command("train", "data=one_bit", *small, *QUICK, *SHORT, f"output_dir={tmp_path}")
    net = load_checkpoint(tmp_path / "checkpoints/best.ckpt")
    assert net.likelihood == Quantized([0]) and net.d[0] > 0.302
    assert rows(tmp_path)["learned"]["db"] < -8
    command("train", f"resume={tmp_path}", "trainer.max_steps=13")
    B, x = A[:80, :40] / 80**0.5 * 10**0.5, np.eye(40)[:3].sum(0)
    assert decibels(recover(B, B @ x > 0, 1e-4, model=net).x, x) < -8
    baseline = ["evaluation.yardsticks=[lasso]", f"output_dir={tmp_path / 'other'}"]
    assert "Gaussian noise" in refusal("evaluate", "data=one_bit", *baseline)


def test_state_evolution_predicts_each_layer():
    generator = torch.Generator().manual_seed(0)
    rows = torch.linalg.qr(torch.randn(2000, 1000, generator=generator)).Q.T
    matrix = torch.logspace(0, -0.5, 1000)[:, None] * rows
    prior = BernoulliGaussian(0.1)
    x = prior.sample((300, 2000), generator, torch.float32)
    y = x @ matrix.T + 1e-5**0.5 * torch.randn(300, 1000, generator=generator)
    with torch.no_grad():
        means = UnfoldedVAMP(prior, 10, d=1, e=1)(matrix, y, 1e-5, all_layers=True).layer_means
    measured = (means - x).square().mean(2).numpy()
    predicted = state_evolution(matrix, prior, 1e-5, layers=10)
    # While the error falls steeply, the few densest signals dominate its mean.
    assert abs(10 * np.log10(np.median(measured, 1) / predicted)).max() < 0.5
    assert abs(10 * np.log10(measured[-1].mean() / predicted[-1])) < 0.5 and predicted[-1] < 1e-4


@pytest.mark.draws
def test_the_phase_transition(tmp_path):
    grid = ["study.sampling=[0.5]", "study.loads=[0.15,0.5,0.9]", "study.layers=40", "data.N=100"]
    command("evaluate", "experiment=phase_transition", *grid, f"output_dir={tmp_path}")
    found = np.genfromtxt(tmp_path / "boundary.csv", delimiter=",", names=True)
    assert (found["VAMP"], found["Lasso"]) == (0.5, 0.15) and 0.55 < found["predicted"] < 0.7
    assert (tmp_path / "figures/phase_transition.png").exists()
