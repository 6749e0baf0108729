"""Priors that are trained on example signals, and what their checkpoints promise."""

import json
import warnings

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.helpers import command, decibels, rows
from unfolded_vamp import (
    InputError,
    LayeredMixture,
    LearnedDenoiser,
    RecoveryWarning,
    UnfoldedVAMP,
    load_checkpoint,
    load_pretrained,
    recover,
    save_checkpoint,
)
from unfolded_vamp.experiments.scores import nmse
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.priors.gaussian_fit import fit_gaussian

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
A = np.random.default_rng(0).normal(size=(6, 16))
QUICK = ["evaluation.recover_problems=2", "evaluation.tuning_problems=2", "problems=100"]
QUICK += ["trainer.enable_progress_bar=false", "training.validation_problems=256"]


def bumps(count, seed):
    """One smooth peak, anywhere: far from both sparse and Gaussian."""
    random = np.random.default_rng(seed)
    offsets = np.arange(16) - random.uniform(0, 15, (count, 1))
    return random.uniform(1, 2, (count, 1)) * np.exp(-(offsets**2) / 3)


def measured(x, matrix=A):
    return x @ matrix.T + 0.02 * np.random.default_rng(5).normal(size=(len(x), 6))


def train(folder, model, steps, *more):
    np.savez(folder.parent / "own.npz", A=A, signals=bumps(1000, 1))
    data = [f"data.{key}={folder.parent / 'own.npz'}" for key in ("matrix", "signals")]
    length = [f"trainer.max_steps={steps}", f"trainer.val_check_interval={steps // 2}"]
    options = ["data=file", *data, "data.noise_var=4e-4", f"model={model}", *length, *QUICK]
    command("train", *options, *more, f"output_dir={folder}")
    return folder / "checkpoints" / "best.ckpt"


@pytest.fixture(scope="module")
def denoiser(tmp_path_factory):
    folder = tmp_path_factory.mktemp("denoiser") / "run"
    return train(
        folder, "denoiser", 160, "model.layers=2", "model.prior.width=64", "training.lr=0.01"
    )


def network(prior, layers=3):
    return UnfoldedVAMP(prior, layers, damping="oNLE", d=0.9, e=1, clipping="matched")


@pytest.mark.parametrize("own", [None, nn.Linear(16, 16)])
def test_a_denoiser_starts_as_the_wiener_filter(own):
    examples, y = bumps(2000, 1), measured(bumps(5, 2))
    mean, C = examples.mean(0), np.cov(examples.T)
    wiener = mean + (y - A @ mean) @ np.linalg.solve(A @ C @ A.T + 4e-4 * np.eye(6), A @ C)
    estimate = network(LearnedDenoiser(examples, own))(A, torch.tensor(y), 4e-4, all_layers=True)
    assert decibels(estimate.layer_means.detach(), wiener) < -40


@pytest.mark.parametrize("kind", [LearnedDenoiser, lambda x: LayeredMixture(x, 3)])
def test_complex_signals_are_trained_and_stored(kind, tmp_path):
    x = torch.tensor(bumps(300, 1) * np.exp(0.5j * np.arange(16)))
    y = x @ torch.tensor(A + 0j).T
    net = network(kind(x))
    optimizer = torch.optim.Adam(net.parameters(), 3e-3)
    errors = []
    for _ in range(12):
        optimizer.zero_grad()
        errors.append((run_eager(net, Inputs(A, y), 1e-3).mean - x).abs().square().mean())
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < errors[0] < x.abs().square().mean()
    save_checkpoint(net, tmp_path / "net.json")
    again = load_checkpoint(tmp_path / "net.json")
    torch.testing.assert_close(
        again(A, y, 1e-3).mean, net.eval()(A, y, 1e-3).mean, atol=1e-4, rtol=0
    )


def test_few_examples_do_not_make_the_wiener_filter_overconfident():
    random = np.random.default_rng(0)
    few, x = random.normal(size=(12, 16)), random.normal(size=(200, 16))
    estimate = fit_gaussian(few).wiener(torch.tensor(A), torch.tensor(measured(x)), 4e-4)
    assert decibels(estimate, x) < -1  # 6 of 16 dimensions give −2 dB at best


def test_a_mixture_has_weights_per_entry_only_where_the_examples_support_them():
    random = np.random.default_rng(0)
    spikes = random.normal(size=(500, 16)) * (random.random((500, 16)) < 0.2)
    alike, uneven = LayeredMixture(spikes), LayeredMixture(abs(spikes) * (np.arange(16) < 8))
    assert alike.at_layer(0).weights.dim() == 1 and not alike.at_layer(0).nonnegative
    assert uneven.at_layer(0).weights.dim() == 2 and uneven.at_layer(0).nonnegative
    with pytest.raises(InputError, match="for 1 layers"):
        network(alike)(A, torch.ones(6), 0.1)


def test_the_table_compares_with_the_alternatives_and_gives_a_conclusion(
    denoiser, tmp_path, capsys
):
    folder = denoiser.parents[1]
    table = rows(folder)
    assert list(table) == ["learned", "start", "wiener", "recover", "sbl", "omp", "lasso"]
    assert table["learned"]["db"] < table["wiener"]["db"] - 3
    assert (folder / "figures/signals.png").exists()
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    assert "validation/signals" in events.Tags()["images"]

    command("evaluate", f"ckpt={denoiser}", *QUICK[:4], f"output_dir={tmp_path}")
    assert capsys.readouterr().out.splitlines()[-1].startswith("Training paid: the network has")
    assert rows(tmp_path)["learned"]["nmse"] == pytest.approx(table["learned"]["nmse"], rel=1e-4)


def test_recover_with_a_model_is_calibrated_and_notices_other_data(denoiser):
    torch.load(denoiser, weights_only=True)
    net, x = load_checkpoint(denoiser), bumps(500, 3)
    result = recover(A, measured(x), model=net)
    assert result.converged.all()
    assert np.sum((result.x - x) ** 2) / result.variance.sum() == pytest.approx(1, abs=0.35)
    np.testing.assert_allclose(recover(50 * A, 50 * measured(x), model=net).x, result.x, atol=1e-4)

    noise = np.random.default_rng(0).normal(size=(40, 16))
    for y in (measured(noise), 30 * measured(x[:1]), measured(x) / 30):
        with pytest.warns(RecoveryWarning, match="unlike what the model was trained on"):
            assert not recover(A, y, model=net).converged.any()
    with pytest.warns(RecoveryWarning, match="another matrix"):
        recover(A[::-1], measured(x, A[::-1]), model=net)
    with pytest.raises(InputError, match="model="):
        recover(A, measured(x), prior=net.prior)


def test_the_command_line_recovers_with_it(denoiser, tmp_path):
    x = bumps(20, 3)
    np.savez(tmp_path / "p.npz", A=A, y=measured(x))
    command("recover", tmp_path / "p.npz", "--model", denoiser, "-o", tmp_path / "x.npz")
    assert decibels(np.load(tmp_path / "x.npz")["x"], x) < -8


def test_a_trained_mixture_beats_recover(tmp_path):
    best = train(tmp_path / "run", "mixture", 20, "model.layers=4")
    x = bumps(12, 3)
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        trained, plain = (recover(A, measured(x), model=m).x for m in (load_checkpoint(best), None))
    assert decibels(trained, x) < decibels(plain, x)


def test_a_resumed_training_reaches_the_same_weights_despite_dropout(tmp_path):
    small = ["model.layers=2", "model.prior.width=8", "trainer.val_check_interval=4", "problems=2"]
    train(tmp_path / "whole", "denoiser", 4, *small)
    train(tmp_path / "cut", "denoiser", 2, *small)
    command("train", f"resume={tmp_path / 'cut'}", "trainer.max_steps=4")
    whole, cut = (
        load_checkpoint(tmp_path / f"{run}/checkpoints/last.ckpt") for run in ("whole", "cut")
    )
    torch.testing.assert_close(cut.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_an_own_module_through_a_target(tmp_path):
    own = "model.prior.network={_target_:torch.nn.Linear,in_features:16,out_features:16}"
    best = train(tmp_path / "run", "denoiser", 4, own)
    last = best.with_name("last.ckpt")
    with pytest.raises(InputError, match="fills in its trained weights"):
        load_checkpoint(last)
    net = load_checkpoint(last, LearnedDenoiser(bumps(9, 0), nn.Linear(16, 16)))
    assert net.prior.gate != 0 and net.calibration is not None
    conclusion = json.loads((tmp_path / "run/results.json").read_text())["verdict"]
    assert conclusion.startswith("Training did not")
    command("evaluate", f"ckpt={best}", own, *QUICK[:4], f"output_dir={tmp_path / 'again'}")
    assert rows(tmp_path / "again")["learned"]["db"] == pytest.approx(
        rows(tmp_path / "run")["learned"]["db"]
    )


@pytest.mark.parametrize("told", [0.5, 1, 2])
def test_the_anytime_weights_are_never_behind_the_fixed_baseline(told):
    source = ProblemSource(DataSettings())
    A, y, x, noise_var = source.draw("test", 0, 8, 128).arrays
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        ours, fixed = (
            nmse(net(A, y, told * noise_var, all_layers=True).layer_means, x, 12).mean((1, 2))
            for net in (load_pretrained("anytime"), UnfoldedVAMP(source.prior, equalize=False))
        )
    assert (ours < 1.01 * fixed).all() and ours[-1] < 0.95 * fixed[-1]


def test_the_blur_and_the_digits(tmp_path):
    steps = ["trainer.max_steps=2", "model.layers=2", "evaluation.individual_problems=0", *QUICK]
    command("train", "data=digits", "model=denoiser", *steps, f"output_dir={tmp_path}")
    assert -12 < rows(tmp_path)["wiener"]["db"] < -10
    blur = ProblemSource(
        DataSettings(N=9, M=9, s=1, blur=2.0, power_profile=1, matrix_seed=0)
    ).matrix
    assert (blur[4] / blur[4, 4]).tolist() == pytest.approx(np.exp(-((np.arange(9) - 4) ** 2) / 8))
