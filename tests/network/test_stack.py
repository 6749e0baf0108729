import numpy as np
import pytest
import torch

from tests import oracle
from tests.helpers import DATA, decibels, flat, problem, python
from unfolded_vamp import BernoulliGaussian, InputError, UnfoldedVAMP
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.network.backends.eager import chunks
from unfolded_vamp.network.inputs import Inputs

VARIANTS = list(paper.TABLE)
SMALL = {"N": 16, "M": 10, "s": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*estimates diverged")


@pytest.mark.parametrize(("variances", "damping"), VARIANTS)
def test_matches_the_test_vectors(variances, damping):
    v = np.load(DATA / "vectors.npz")
    net = UnfoldedVAMP(
        BernoulliGaussian(float(v["rho"])), 5, variances, damping, v["d"], v["e"], False
    )
    estimate = net.double()(torch.tensor(v["A"]), torch.tensor(v["y"]), float(v["noise_var"]), True)
    np.testing.assert_allclose(estimate.layer_means.detach(), v[f"{variances}_{damping}"], 0, 1e-8)


def distance_to_oracle(variances, damping, equalize=False, **settings):
    A, y, _, noise_var, prior = problem(**settings)
    d, e, _ = paper.TABLE[variances, damping]
    net = UnfoldedVAMP(prior, 20, variances, damping, d, e, equalize, "paper").double()
    ours = net(A, y[0], noise_var, all_layers=True).layer_means.detach().numpy()
    arguments = (prior.rho, [d] * 20, [e] * 20, variances, damping, equalize)
    return abs(ours - oracle.vamp(A.numpy(), y[0].numpy(), noise_var, *arguments)).max()


@pytest.mark.parametrize("noise_db", [17, 40])
@pytest.mark.parametrize(("variances", "damping"), VARIANTS)
def test_matches_the_oracle_over_20_layers(variances, damping, noise_db):
    assert distance_to_oracle(variances, damping, noise_var=10 ** (-noise_db / 10)) < 1e-8


@pytest.mark.parametrize("variances", ["average", "individual"])
@pytest.mark.parametrize(
    "case", [{"equalize": True}, {"complex": True}, {"M": 70}, {"complex": True, "equalize": True}]
)
def test_matches_the_oracle_beyond_the_paper(variances, case):
    assert distance_to_oracle(variances, "cNLE", **{"N": 60, "M": 30, "s": 4} | case) < 1e-8


@pytest.mark.parametrize("variances", ["average", "individual"])
def test_fraction_and_ole_damping_share_one_update(variances):
    """Since θ_s = θ_toLE + θ_toNLE / e, oLE gives θ_toNLE = d e (θ_c − θ_toLE) + (1 − d) θ_old."""
    A, y, _, noise_var, prior = problem(N=40, M=30, s=12, noise_var=0.5)

    def beliefs(damping, d, e, noise, layers=1):
        net = UnfoldedVAMP(prior, layers, variances, damping, d, e).double()
        return [step for *_, steps in chunks(net, Inputs(A, y), noise) for step in steps]

    # In the first layer nothing is old, so damping by d is the fraction d, at the same e σn².
    (damped,), (fractional,) = (
        beliefs("oLE", 0.6, 1, noise_var),
        beliefs("none", 1, 0.6, noise_var / 0.6),
    )
    torch.testing.assert_close(damped.to_prior.natural, fractional.to_prior.natural)
    torch.testing.assert_close(damped.to_prior.precision, fractional.to_prior.precision)

    first, second = beliefs("oLE", 0.6, 1.3, noise_var, 2)
    undamped = beliefs("oLE", [0.6, 1], 1.3, noise_var, 2)[1]
    if variances == "average":  # where nothing is clipped
        for part in ("natural", "precision"):
            new, old = getattr(undamped.to_prior, part), getattr(first.to_prior, part)
            torch.testing.assert_close(getattr(second.to_prior, part), 0.6 * new + 0.4 * old)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("variances", "damping"), VARIANTS)
def test_gradients_match_finite_differences(variances, damping, is_complex):
    A, y, _, _, prior = problem(2, complex=is_complex, **SMALL)
    net = UnfoldedVAMP(prior, 3, variances, damping, 0.7, 1.4).double()
    names = [name for name, _ in net.named_parameters()]

    def run(shifts, y, noise_var):
        weights = dict(zip(names, shifts, strict=True))
        return torch.func.functional_call(net, weights, (A, y, noise_var)).posterior[:2]

    inputs = (torch.zeros(3, 2).double(), y, torch.tensor(0.2).double())
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("variances", ["average", "individual"])
def test_gradient_reaches_the_matrix(variances):
    A, y, _, _, prior = problem(2, N=56, M=30, s=3)
    net = UnfoldedVAMP(prior, 2, variances, equalize=True).double()
    assert torch.autograd.gradcheck(
        lambda A: net(A, y, 0.2).mean, A.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("shift", [-1e30, -50, 0.7, 50, 1e30])
def test_d_and_e_stay_in_range(shift):
    net = UnfoldedVAMP(BernoulliGaussian(0.1), 2, d=[1, 0.5])
    for parameter in net.parameters():
        parameter.data.fill_(shift)
    assert ((net.d > 0) & (net.d <= 1)).all() and ((net.e > 0) & net.e.isfinite()).all()


def test_d_can_be_learned_from_a_start_of_one():
    A, y, x, noise_var, prior = problem(8, **SMALL)
    net = UnfoldedVAMP(prior, 3, d=1)
    (net(A, y, noise_var).mean - x).square().sum().backward()
    assert net.d.tolist() == [1, 1, 1] and net.layers[0].shift.grad[0] != 0


@pytest.mark.parametrize("variances", ["average", "individual"])
def test_a_signal_does_not_depend_on_its_batch_mates(variances):
    A, y, _, noise_var, prior = problem(3, **SMALL)
    net = UnfoldedVAMP(prior, 6, variances).double()
    matrices, signals = torch.stack([A.flip(1) * 100, A]), torch.stack([y * 1e4, y])
    signals[1, 1:] *= 1e3
    together = net(matrices, signals, noise_var)
    alone = net(A, y[0], noise_var)
    assert together.mean.shape == (2, 3, 16) and alone.mean.shape == (16,)
    torch.testing.assert_close(together.mean[1, 0], alone.mean, rtol=0, atol=1e-10)
    torch.testing.assert_close(together.variance[1, 0], alone.variance, rtol=0, atol=1e-10)


def test_chunks_cover_a_large_batch():
    A, y, _, noise_var, prior = problem(600)
    net = UnfoldedVAMP(prior, 2).double()
    torch.testing.assert_close(net(A, y, noise_var).mean[-5:], net(A, y[-5:], noise_var).mean)


def test_a_prepared_matrix_is_decomposed_once(monkeypatch):
    A, y, _, noise_var, prior = problem(600)
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda G: calls.append(1) or eigh(G))
    net = UnfoldedVAMP(prior, 3)
    prepared = net.prepare(A)
    with torch.inference_mode():
        first = net(prepared, y, noise_var).mean
    second = net(prepared, y, noise_var).mean
    second.sum().backward()
    assert len(calls) == 1 and torch.equal(first, second)


def test_results_without_gradient_are_ordinary_tensors():
    A, y, _, noise_var, prior = problem(**SMALL)
    with torch.no_grad():
        assert not UnfoldedVAMP(prior)(A, y, noise_var).mean.is_inference()


@pytest.mark.parametrize("variances", ["average", "individual"])
@pytest.mark.parametrize("family", [{}, {"condition_number": 1e4, "snr_db": 50}, {"mean": 3}])
def test_single_precision_is_as_good_as_double(variances, family):
    A, y, x, noise_var, prior = flat(6, N=100, M=50, s=4, **family)
    net = UnfoldedVAMP(prior, 30, variances, d=0.4, e=1, equalize=True).requires_grad_(False)
    single = net(A.float(), y.float(), noise_var).mean
    assert single.dtype == torch.float32
    assert decibels(single, x) == pytest.approx(decibels(net(A, y, noise_var).mean, x), abs=0.5)


@pytest.mark.parametrize(
    ("variances", "equalize"), [("average", False), ("average", True), ("individual", True)]
)
def test_runs_on_another_device(variances, equalize):
    net = UnfoldedVAMP(BernoulliGaussian(0.1), 2, variances, equalize=equalize).to("meta")
    estimate = net(torch.empty(6, 9, device="meta"), torch.empty(4, 6, device="meta"), 0.1)
    assert estimate.mean.is_meta and estimate.mean.shape == (4, 9)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_prior_in_odd_units_is_not_clipped(unit):
    A, y, x, noise_var, prior = flat(8)
    net = UnfoldedVAMP(BernoulliGaussian(prior.rho, unit**2), d=1, e=1).requires_grad_(False)
    assert decibels(net(A, y * unit, noise_var * unit**2).mean / unit, x) < -35


def test_a_diverged_estimate_warns():
    A, y, _, noise_var, prior = flat(64, correlation=0.98)
    with pytest.warns(RuntimeWarning, match="diverged"):
        UnfoldedVAMP(prior, damping="none", e=1)(A, y, noise_var)


def test_an_estimate_that_is_not_finite_raises():
    with pytest.raises(FloatingPointError, match="recover"):
        UnfoldedVAMP(BernoulliGaussian(0.1))(torch.eye(3), torch.full((3,), 1e36), 1e-9)


@pytest.mark.parametrize(
    "wrong",
    [{"d": 0}, {"d": 1.1}, {"e": -1}, {"e": float("nan")}, {"d": [0.5, 0.5]}, {"layers": 0},
     {"layers": 2.5}, {"damping": "cnle"}, {"variances": "mean"}, {"equalize": "yes"},
     {"prior": 0.1}],
)  # fmt: skip
def test_wrong_arguments_are_named(wrong):
    with pytest.raises((ValueError, TypeError), match=next(iter(wrong))):
        UnfoldedVAMP(**{"prior": BernoulliGaussian(0.1)} | wrong)


@pytest.mark.parametrize(
    ("y", "noise_var", "message"),
    [
        (torch.ones(3, 2), 0.1, "pass y.T"),
        (torch.ones(3), -0.1, "noise_var"),
        (torch.ones(2, 3), torch.ones(3), "one per signal"),
        (torch.tensor([1, torch.nan, 0]), 0.1, r"y\[1\] is nan"),
        (np.ones(3), 0.1, "use recover"),
    ],
)
def test_wrong_inputs_are_named(y, noise_var, message):
    with pytest.raises((ValueError, TypeError), match=message):
        UnfoldedVAMP(BernoulliGaussian(0.1))(torch.ones(3, 5), y, noise_var)


def test_sizes_past_the_limits_are_refused_before_allocating():
    net = UnfoldedVAMP(BernoulliGaussian(0.1), variances="individual")
    with pytest.raises(ValueError, match="use an operator"):
        net(torch.zeros(1).expand(100_000, 125_000), torch.zeros(100_000), 0.1)
    with pytest.raises(ValueError, match="variances=average"):
        net(torch.ones(2, 100_000), torch.ones(2), 0.1)


def test_inference_imports_no_heavy_library():
    loaded = python(
        "import sys, torch, unfolded_vamp as uv\n"
        "uv.recover(torch.eye(4), torch.ones(4), model=uv.load_pretrained('fast'))\n"
        "print(*sys.modules)"
    ).split()
    assert not {"lightning", "hydra", "omegaconf", "matplotlib", "scipy", "h5py"} & set(loaded)
    assert "torch._dynamo" not in loaded


def test_no_batched_lu_which_can_hang_after_set_num_threads():
    A, y, x, noise_var, prior = problem(4, N=60, M=30, s=3)
    with torch.profiler.profile() as profile:
        net = UnfoldedVAMP(prior, 2, "individual")
        (net(A, y, noise_var).mean - x).square().sum().backward()
    used = {event.key for event in profile.key_averages()}
    assert "aten::linalg_cholesky_ex" in used and not any("linalg_lu" in key for key in used)


SETTINGS = [
    ("damping", "oLE"),
    ("clipping", "matched"),
    ("variances", "individual"),
    ("equalize", False),
]


@pytest.mark.parametrize(("name", "value"), SETTINGS)
def test_an_assigned_setting_counts_like_an_argument(name, value):
    A, y, _, noise_var, prior = flat(32, correlation=0.9, **SMALL)
    net = UnfoldedVAMP(prior, 6)
    before = net(A, y, noise_var).mean
    setattr(net, name, value)
    after = net(A, y, noise_var).mean
    assert torch.equal(after, UnfoldedVAMP(prior, 6, **{name: value})(A, y, noise_var).mean)
    assert not torch.equal(after, before)


@pytest.mark.parametrize("name", [*dict(SETTINGS), "prior", "trained_shape"])
def test_a_wrong_assignment_is_refused(name):
    net = UnfoldedVAMP(BernoulliGaussian(0.1))
    before = getattr(net, name)
    with pytest.raises(InputError):
        setattr(net, name, "Average")
    assert getattr(net, name) == before


@pytest.mark.parametrize(("name", "value"), SETTINGS)
def test_weights_for_other_settings_are_no_match(name, value):
    net = UnfoldedVAMP(BernoulliGaussian(0.1), equalize=True)
    state = UnfoldedVAMP(net.prior, **{name: value}).state_dict()
    with pytest.raises(RuntimeError, match=f"{name}={value}"):
        net.load_state_dict(state)
    assert len(net.load_state_dict(state, strict=False).unexpected_keys) == 1


def test_weights_for_another_prior_load_with_a_warning():
    net = UnfoldedVAMP(BernoulliGaussian(0.1))
    with pytest.warns(UserWarning, match="another prior"):
        net.load_state_dict(UnfoldedVAMP(BernoulliGaussian(0.2), d=0.25).state_dict())
    assert net.d[0] == 0.25 and net.prior.rho == 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "settings", [{"d": 1, "e": 1, "equalize": True}, {"d": 0.8, "e": 1, "clipping": "matched"}, {}]
)
def test_a_noiseless_problem_stays_solved(settings, dtype):
    A, _, x, _, prior = flat(20, N=500, M=250, s=50)
    A, x = A.to(dtype), x.to(dtype)
    with torch.no_grad():
        means = UnfoldedVAMP(prior, 150, **settings)(A, x @ A.T, 0.0, all_layers=True).layer_means
    errors = torch.tensor([decibels(mean, x) for mean in means])
    assert errors[-1] < -80
    assert errors[(errors < -80).nonzero()[0] :].max() < -80


@pytest.mark.parametrize("damping", ["cNLE", "oNLE", "oLE"])
@pytest.mark.parametrize(("M", "noise_var"), [(72, 3e-3), (120, 1e-5), (180, 3e-3)])
def test_more_measurements_do_not_make_the_default_diverge(M, noise_var, damping):
    A, y, x, _, prior = problem(64, N=120, M=M, s=25, noise_var=noise_var)
    with torch.no_grad():
        assert decibels(UnfoldedVAMP(prior, damping=damping)(A, y, noise_var).mean, x) < -14


def test_the_guard_is_what_stops_that_divergence_and_is_idle_on_the_papers_problem():
    def by_both(A, y, x, noise_var, prior):
        networks = [
            UnfoldedVAMP(prior, equalize=False, clipping=each) for each in ("paper", "guarded")
        ]
        return [decibels(net(A, y, noise_var).mean.detach(), x) for net in networks]

    literal, guarded = by_both(*problem(64, N=120, M=120, s=25, noise_var=3e-3))
    assert literal > 0 and guarded < -18
    literal, guarded = by_both(*problem(256))
    assert guarded == pytest.approx(literal, abs=0.01)
