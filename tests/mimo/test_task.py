"""MIMO detection: the symbols, the real form, the ratios, the baselines and the two commands."""

import itertools
import json
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import command, refusal
from unfolded_vamp import (
    Belief,
    Discrete,
    InputError,
    UnfoldedVAMP,
    load_checkpoint,
    load_pretrained,
    recover,
)
from unfolded_vamp.mimo.baselines import expectation_propagation, k_best, unbiased_lmmse
from unfolded_vamp.mimo.problems import MimoSettings
from unfolded_vamp.mimo.report import baseline, rate_with_interval
from unfolded_vamp.mimo.task import MimoTask

SMALL = ["data=mimo", "model=mimo", "model.layers=3", "data.test_snr_db=[8,60]", "problems=300"]
SMALL += ["training.validation_problems=256", "evaluation.tuning_problems=20"]
SMALL += ["trainer.enable_progress_bar=false"]


@pytest.fixture(scope="module")
def net():
    return load_pretrained("mimo").requires_grad_(False)


def system(N=16, M=16, qam=16, correlation=0.0):
    return MimoTask(MimoSettings(N, M, qam, 20, correlation, 0, [20], 200), 0, {})


def draw(task, snr_db, count):
    return task.at_snr("test", count, snr_db, torch.Generator().manual_seed(1))


@torch.no_grad()
def detect(net, batch):
    return net(batch["A"], batch["y"], batch["noise_var"])


def ser(task, estimate, batch):
    return float(task.score(estimate, batch["x"]).mean())


@pytest.mark.parametrize("order", [4, 16, 64])
def test_qam_has_unit_power_and_a_gray_code(order):
    prior = Discrete.qam(order)
    values = np.array(prior.values)
    assert len(set(values)) == order and prior.energy == pytest.approx(1)
    distances = abs(values[:, None] - values)
    for a, b in np.argwhere(np.isclose(distances, distances[distances > 0].min())):
        assert (a ^ b).item().bit_count() == 1
    with pytest.raises(InputError, match="order of a QAM"):
        Discrete.qam(8)


def test_on_an_identity_channel_the_ratios_are_the_exact_ones():
    prior = Discrete.qam(16)
    y = torch.randn(3, 1, 5, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    identity = torch.eye(5).expand(3, 5, 5).to(y)
    estimate = UnfoldedVAMP(prior, 1)(identity, y, 0.3)
    weights = (-(y[..., None] - y.new_tensor(prior.values)).abs().square() / 0.3).exp()
    bits = torch.tensor([[int(bit) for bit in f"{k:04b}"] for k in range(16)]).double()
    torch.testing.assert_close(estimate.llr, (weights @ bits / (weights @ (1 - bits))).log())
    plain = Discrete(prior.values).posterior(Belief(y, torch.tensor([1 / 0.3]).double()))
    torch.testing.assert_close(estimate.mean, plain.mean)
    mean = pickle.loads(pickle.dumps(estimate)).mean
    assert UnfoldedVAMP(Discrete(prior.values), 1)(identity, y, 0.3).llr is None and mean.equal(
        estimate.mean
    )


def test_the_real_form_gives_the_same_estimate(net):
    batch = draw(system(6, 8), 16, 20)
    H, y, noise_var = batch["A"], batch["y"], batch["noise_var"]
    real = torch.cat([torch.cat([H.real, -H.imag], 2), torch.cat([H.imag, H.real], 2)], 1)
    stacked = torch.cat([y.real, y.imag], -1)
    whole, parts = net(H, y, noise_var), net(real, stacked, noise_var / 2)
    assert whole.llr.shape == (20, 1, 6, 4) and parts.llr.shape == (20, 1, 12, 2)
    torch.testing.assert_close(whole.mean, torch.complex(*parts.mean.chunk(2, -1)))
    torch.testing.assert_close(whole.llr, torch.cat(parts.llr.chunk(2, -2), -1))
    for arguments, direct in (((H, y, noise_var), whole), ((real, stacked, noise_var / 2), parts)):
        found = recover(*arguments, model=net).x
        torch.testing.assert_close(found, direct.mean, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("task", "snr_db"),
    [
        (system(), 20),
        (system(4, 4, 4), 6),
        (system(8, 8, 64), 30),
        (system(4, 8, 16, 0.7), 18),
        (system(8, 8, 64), 10),
    ],
)
def test_an_untrained_network_is_no_worse_than_lmmse(task, snr_db):
    batch = draw(task, snr_db, 200)
    ours = ser(task, detect(UnfoldedVAMP(task.symbols, 10), batch).mean, batch)
    assert ours < 1.02 * ser(task, baseline(task, unbiased_lmmse)(batch), batch)


def test_the_shipped_weights_beat_ep_and_their_ratios_are_calibrated(net):
    task = system()
    batch = draw(task, 18, 2000)
    estimate = detect(net, batch)
    eps = [baseline(task, partial(expectation_propagation, damping=d)) for d in (0.03, 0.1)]
    assert ser(task, estimate.mean, batch) < min(ser(task, ep(batch), batch) for ep in eps)
    wrong = (estimate.llr > 0) != task.symbols.labels(batch["x"])
    stated = (-estimate.llr.abs()).sigmoid()
    for low, high in itertools.pairwise([0.001, 0.01, 0.1, 0.3]):
        near = (low < stated) & (stated < high)
        assert 1 / 2 < wrong[near].sum() / stated[near].sum() < 2


@pytest.mark.parametrize("kind", ["singular", "no noise", "overloaded"])
def test_hard_channels_give_finite_estimates_with_honest_variances(net, kind):
    batch = draw(
        system(10 if kind == "overloaded" else 8, 8), 300 if kind == "no noise" else 22, 200
    )
    if kind == "singular":
        before = batch["x"] @ batch["A"].mT
        batch["A"][..., 0] = batch["A"][..., 1]
        batch["y"] += batch["x"] @ batch["A"].mT - before
    estimate = detect(net, batch | ({"noise_var": 0.0} if kind == "no noise" else {}))
    assert estimate.llr.isfinite().all()
    error = (estimate.mean - batch["x"]).abs().square().mean()
    assert error <= 3 * estimate.variance.mean() + 1e-9
    assert error < 1e-9 if kind == "no noise" else error > estimate.variance.mean() / 3


def test_k_best_with_every_path_is_maximum_likelihood():
    task = system(2, 2, 4)
    batch = draw(task, 5, 50)
    every = torch.tensor(list(itertools.product(task.symbols.values, repeat=2)), dtype=torch.cfloat)
    best = every[(batch["y"] - every @ batch["A"].mT).norm(dim=-1).argmin(1)]
    found = baseline(task, partial(k_best, K=16))(batch)
    torch.testing.assert_close(found[:, 0].to(best), best)


def test_intervals_cover_bursts_of_errors():
    random = np.random.default_rng(0)
    bursts = (random.random((300, 1000)) < 0.02) * random.integers(1, 12, (300, 1000))
    intervals = np.array([rate_with_interval(each, 16) for each in bursts])
    assert (
        0.92 < np.mean((intervals[:, 1] < 0.02 * 6 / 16) & (intervals[:, 2] > 0.02 * 6 / 16)) < 0.99
    )
    assert rate_with_interval(np.zeros(1000), 16) == (0, 0, pytest.approx(3.7e-3, rel=0.01))


@pytest.mark.draws
def test_training_on_channels_from_a_file_and_evaluating_its_checkpoint(tmp_path):
    H = 7 * draw(system(3, 4), 0, 200)["A"]
    np.save(tmp_path / "H.npy", H)
    run = tmp_path / "run"
    options = [f"data.channels={tmp_path / 'H.npy'}", "data.qam=4", "data.snr_db=[4,10]"]
    options += ["trainer.max_steps=10", "trainer.val_check_interval=10"]
    command("train", *SMALL, *options, f"output_dir={run}")
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    assert 0 < events.Scalars("validation/symbol_error_rate")[-1].value < 0.2
    trained = load_checkpoint(run / "checkpoints" / "last.ckpt")
    assert trained.prior == Discrete.qam(4) and trained.prior.calibration.output.any()

    again = tmp_path / "again"
    sizes = ["problems=300", "evaluation.tuning_problems=20", "trainer.enable_progress_bar=false"]
    command("evaluate", f"ckpt={run / 'network.json'}", *sizes, f"output_dir={again}")
    first, second = (
        json.loads((each / "results.json").read_text())["rows"] for each in (run, again)
    )
    assert [row["errors"] for row in first] == [row["errors"] for row in second]
    assert [row["name"] for row in first[:4]] == ["LMMSE", "EP", "learned", "K-best"]
    assert first[2]["ser"] < first[0]["ser"] and first[-2]["bound"] and first[-2]["ser_high"] > 0
    assert (again / "figures" / "error_rates.png").exists()


def test_settings_that_do_not_fit_are_refused(tmp_path):
    out = f"output_dir={tmp_path / 'run'}"
    np.save(tmp_path / "one.npy", np.ones((4, 4)))
    np.save(tmp_path / "last.npy", np.ones((4, 4, 100)))
    assert "(count, receivers" in refusal("train", *SMALL, f"data.channels={tmp_path}/one.npy", out)
    assert "to the front" in refusal("train", *SMALL, f"data.channels={tmp_path}/last.npy", out)
    assert "data.qam must be" in refusal("train", *SMALL, "data.qam=32", out)
    assert "The data is 64-QAM" in refusal("evaluate", "ckpt=mimo", "data.qam=64", out)
