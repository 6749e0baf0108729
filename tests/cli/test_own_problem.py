"""Training on a user's matrix, basis and snapshots, where the default model has a controller."""

import re

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vamp as uv
from tests.helpers import QUICK, TINY, beam_grid, command, decibels, on_matrix, refusal, rows
from unfolded_vamp.experiments.sparse import detection
from unfolded_vamp.experiments.sparse.study import verdict

BRIEF = [*QUICK, "problems=12", "trainer.max_steps=2", "training.signals=4"]
BRIEF += ["training.validation_problems=4", "range.share=0", "output_dir=run"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def test_an_own_matrix_fine_tunes_the_controller_and_serves_other_shapes(tmp_path, capsys):
    np.save("A.npy", beam_grid())
    np.save("other.npy", beam_grid()[:12, :40])
    command("train", "data=file", "data.matrix=A.npy", *BRIEF, "evaluation.recover_problems=4")
    table = rows(tmp_path / "run")
    assert list(table) == ["learned", "start", "equalized", "recover", "sbl", "omp"]
    assert all(row["seconds_per_signal"] > 0 for row in table.values())
    assert table["learned"]["db"] < table["equalized"]["db"] - 5
    assert "\nTraining " in capsys.readouterr().out

    shipped = uv.load_pretrained().controller.gate.weight
    tuned = uv.load_checkpoint("run/checkpoints/last.ckpt").controller.gate.weight
    assert 0 < (tuned - shipped).norm() < 0.1 * shipped.norm()
    other = ["ckpt=run/checkpoints/best.ckpt", "data.matrix=other.npy", "output_dir=other"]
    command("evaluate", *other, *QUICK, "problems=12")
    assert rows(tmp_path / "other")["learned"]["db"] < -10


def test_a_basis_is_trained_scored_and_stored(tmp_path):
    A, basis = torch.randn(12, 20), torch.randn(20, 30)
    x = on_matrix(A @ basis, 2, 30, 80)[0] @ basis.T
    np.savez("own.npz", A=A, x=x, basis=basis, wrong=basis.T)
    data = ["data=file", "data.matrix=own.npz:A", "data.signals=own.npz:x"]
    message = refusal("train", *data, "data.basis=own.npz:wrong", *BRIEF)
    assert "(30, 20)" in message and "(12, 20)" in message and not (tmp_path / "run").exists()
    command("train", *data, "data.basis=own.npz:basis", *BRIEF)
    table = rows(tmp_path / "run")
    assert table["learned"]["db"] < table["wiener"]["db"] - 10
    model = uv.load_checkpoint("run/checkpoints/best.ckpt")
    assert decibels(uv.recover(A, x[:8] @ A.T, 1e-4, model=model).x, x[:8]) < -20


@pytest.mark.draws
def test_groups_get_their_detection_rates(tmp_path):
    data = ["data=complex", "data.N=30", "data.M=10", "data.s=6", "data.snapshots=6"]
    more = ["evaluation.recover_problems=6", "evaluation.variation_problems=1"]
    command("train", *data, "data.snr_db=20", *BRIEF, *more)
    table = rows(tmp_path / "run")
    assert table["learned"]["missed"] < 0.05 < table["omp"]["missed"]
    assert all(0 <= table[name]["false_alarms"] < 0.5 for name in ("learned", "recover", "sbl"))
    assert {"detection.png", "snr.png"} <= {each.name for each in tmp_path.glob("run/figures/*")}


def test_examples_in_groups_of_another_size_are_refused():
    np.savez("own.npz", A=np.eye(8, 12), x=np.ones((30, 5, 12)))
    data = ["data=file", "data.matrix=own.npz:A", "data.signals=own.npz:x", "data.snapshots=4"]
    message = refusal("train", *data, *BRIEF)
    assert "(30, 5, 12)" in message and "(groups, 4, 12)" in message


def test_detection_counts_each_group_once():
    x = torch.tensor([[1.0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 2], [0, 0, 0, 2]])[None]
    odds = torch.tensor([[3.0, -1, 2, -9]] * 2 + [[-9, -9, -9, 9]] * 2)[None]
    row, _ = detection.rates(detection.counts(odds, x, 2)[:, 0].numpy(), 4, detection.EVEN_ODDS)
    assert (row["missed"], row["false_alarms"]) == pytest.approx((1 / 3, 1 / 5))


@pytest.mark.parametrize(
    ("start", "sbl", "expected"),
    [
        (-0.5, -0.2, "paid: .* 1.0 dB less .* sparse Bayesian"),
        (0.3, -0.5, "did not pay: .* started from"),
        (0, -0.5, "did not clearly"),
    ],
)
def test_training_pays_only_against_all_alternatives(start, sbl, expected):
    pairs = {"start": start, "sbl": sbl, "gibbs": 1.0}
    paired = {name: {"relative": each, "relative_stderr": 0.02} for name, each in pairs.items()}
    assert re.search(expected, verdict({"nmse": 1.0, "paired": paired}, ""))


def test_curves_have_twenty_points_and_the_error_of_each_layer():
    short = [each for each in TINY if "_interval" not in each and "_every_" not in each]
    more = ["trainer.max_steps=20", "model.d=0.8", "model.e=1", "training.validation_problems=16"]
    command("train", *short, *more, "range.share=0", "output_dir=run")
    events = EventAccumulator("run/tensorboard").Reload()
    for tag in ("train/loss", "validation/nmse_db", "layer_nmse_db/01"):
        assert len(events.Scalars(tag)) >= 20
    last = [events.Scalars(tag)[-1].value for tag in ("layer_nmse_db/03", "validation/nmse_db")]
    assert last[0] == pytest.approx(last[1], abs=1e-4)


def test_the_families_train_a_controller_from_its_first_weights():
    options = ["model=adaptive", "data=families", "model.layers=4", "training.matrices=1"]
    command("train", *options, *BRIEF)
    weight = uv.load_checkpoint("run/checkpoints/last.ckpt").controller.to_entry.weight
    assert 0 < weight.abs().max() < 0.05
