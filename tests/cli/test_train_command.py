import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import QUICK, SHORT, TINY, command, flat, refusal, rows, scores
from unfolded_vamp import load_checkpoint
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.training import objective
from unfolded_vamp.training.recipe import TrainingSettings


def schedule(folder, name="last"):
    net = load_checkpoint(folder / "checkpoints" / f"{name}.ckpt")
    return net.d.tolist() + net.e.tolist()


def facts(folder):
    return json.loads((folder / "results.json").read_text())["training"]


def test_a_run_leaves_its_files(tiny_run):
    promised = ["checkpoints/best.ckpt", "checkpoints/last.ckpt", "config.yaml", "results.csv"]
    assert all((tiny_run / name).stat().st_size for name in [*promised, "figures/table.pdf"])
    assert len(rows(tiny_run)) == 13 and not list(tiny_run.rglob("*.partial"))
    assert all(row["stderr"] > 0 and "paper_nmse" not in row for row in rows(tiny_run).values())


def test_tensorboard_has_every_panel(tiny_run):
    events = EventAccumulator(str(tiny_run / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("validation/nmse")] == [0, 4, 8, 12]
    tags = {"train/loss", "train/gradient_norm", "validation/baseline_nmse", "test/learned"}
    assert tags | {f"{name}/0{k}" for name in "de" for k in (1, 2, 3)} <= set(
        events.Tags()["scalars"]
    )
    assert {"validation/schedule", "validation/nmse_per_layer"} <= set(events.Tags()["images"])
    assert "test/table/text_summary" in events.Tags()["tensors"]
    assert b"model.layers" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_earlier_layers_count_as_configured():
    settings = TrainingSettings(0.1, 10, 1, None, None, layer_weight=0.0, guided_steps=5)
    assert [k for k, weight in enumerate(settings.layer_weights(20, 4), 1) if weight] == [7, 14]
    assert not any(settings.layer_weights(20, 5) + settings.layer_weights(10, 0))
    assert replace(settings, layer_weight=0.5).layer_weights(3, 0) == [0.25, 0.25]


def test_training_improves_on_a_poor_start(tmp_path):
    settings = ["model.d=0.1", "model.e=3", "trainer.max_steps=60", "trainer.val_check_interval=60"]
    command("train", *TINY, *settings, f"output_dir={tmp_path}")
    curve = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("validation/nmse")
    assert curve[-1].value < 0.8 * curve[0].value


def test_the_default_starts_from_the_papers_pair_and_shows_its_values(tmp_path):
    settings = ["trainer.max_steps=0", "training.validation_problems=8", "problems=4"]
    command("train", *QUICK, *settings, f"output_dir={tmp_path}")
    assert schedule(tmp_path, "best") == pytest.approx([0.53] * 20 + [0.64] * 20)
    assert rows(tmp_path)["individual_oLE"]["paper_nmse"] == 3.4939e-4
    assert rows(tmp_path)["learned"]["nmse"] == rows(tmp_path)["average_cNLE"]["nmse"]


def test_the_best_is_never_worse_than_the_start_even_after_a_resume(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    command("train", *TINY, "model.d=0.9", "model.e=0.9", "training.lr=500", f"output_dir={first}")
    assert schedule(first, "best") == pytest.approx([0.9] * 6) != schedule(first)
    (first / "checkpoints/last.ckpt").rename(tmp_path / "alone.ckpt")
    command(
        "train", f"resume={tmp_path}/alone.ckpt", "trainer.max_steps=16", f"output_dir={second}"
    )
    assert schedule(second, "best") == schedule(first, "best") and facts(second)["best_step"] == 0


@pytest.mark.parametrize("cut", [0, 6])
def test_a_resumed_run_ends_where_an_uninterrupted_one_does(tiny_run, tmp_path, cut):
    command("train", *TINY, f"trainer.max_steps={cut}", f"output_dir={tmp_path}")
    assert schedule(tmp_path) != schedule(tiny_run)
    command("train", f"resume={tmp_path}", "trainer.max_steps=12")
    assert schedule(tmp_path) == schedule(tiny_run) and facts(tmp_path)["steps"] == 12


def test_the_seed_decides_the_results(tiny_run, tmp_path):
    command("train", *TINY, f"output_dir={tmp_path}")
    assert scores(tmp_path) == scores(tiny_run) and schedule(tmp_path) == schedule(tiny_run)
    command("train", *TINY, "seed=1", "overwrite=true", f"output_dir={tmp_path}")
    assert scores(tmp_path) != scores(tiny_run) and schedule(tmp_path) != schedule(tiny_run)


def test_training_draws_a_new_batch_each_step_and_none_from_the_test_stream(tmp_path, monkeypatch):
    drawn, draw = [], ProblemSource.draw
    monkeypatch.setattr(ProblemSource, "draw", lambda s, *a: drawn.append(a[:2]) or draw(s, *a))
    command("train", *TINY, f"output_dir={tmp_path}")
    assert [index for stream, index in drawn if stream == "train"][:12] == list(range(12))
    streams = [stream for stream, _ in drawn]
    assert "train" not in streams[streams.index("test") :]


@pytest.mark.parametrize("poison", [lambda x: x * torch.inf, lambda x: x + (x - x).sqrt()])
def test_a_loss_or_gradient_that_is_not_finite_is_skipped(tmp_path, monkeypatch, capsys, poison):
    calls, log_error = itertools.count(), objective.log_error
    monkeypatch.setattr(
        objective,
        "log_error",
        lambda *x: poison(log_error(*x)) if next(calls) in (2, 5) else log_error(*x),
    )
    command("train", *TINY, f"output_dir={tmp_path}")
    assert np.isfinite(schedule(tmp_path)).all() and facts(tmp_path)["skipped_steps"] == 2
    assert "not finite: 2 steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    "variant",
    [
        ["model.variances=individual", "model.damping=oLE"],
        ["model.damping=none", "training.layer_weight=0.5", "trainer.precision=64"],
        ["data=complex", "model.damping=oNLE", "model.equalize=true"],
        ["data=ternary", "trainer.accumulate_grad_batches=2"],
    ],
)
def test_variants_train(tmp_path, variant):
    command("train", *variant, *TINY, "model.d=0.8", "model.e=1", f"output_dir={tmp_path}")
    assert schedule(tmp_path)[3] != 1 and rows(tmp_path)["learned"]["db"] < 0


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_training_on_own_data_and_recovering_with_it(tmp_path, monkeypatch, capsys, unit):
    monkeypatch.chdir(tmp_path)
    A, y, x, *_ = flat(200, N=40, M=24, s=3)
    np.savez("own.npz", A=A, x=x.T * unit, y=y[:5] * unit)
    data = ["data=file", "data.matrix=own.npz", "data.signals=own.npz"]
    command("train", *data, *QUICK, *SHORT, "model.layers=6", "output_dir=run")
    assert rows(tmp_path / "run")["learned"]["problems"] == 30
    assert load_checkpoint("run/checkpoints/best.ckpt").prior.variance == pytest.approx(
        unit**2, 0.2
    )

    command("recover", "own.npz", "--model", "run/checkpoints/best.ckpt", "-o", "x.npy")
    np.testing.assert_allclose(np.load("x.npy") / unit, x[:5], atol=0.15)
    np.savez("own.npz", A=A[:20], y=y[0, :20])
    assert "(24, 40)" in refusal("recover", "own.npz", "--model", "run/checkpoints/best.ckpt")

    command("evaluate", "ckpt=run/checkpoints/best.ckpt", *QUICK, "output_dir=again")
    assert scores(tmp_path / "again") == scores(tmp_path / "run")
