"""A task of the user's own, in one file, through the commands and their defaults."""

import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.channel_estimation import PilotTask
from tests.helpers import ROOT, SHORT, command, flat, refusal, rows
from unfolded_vamp import UnfoldedVAMP, load_checkpoint
from unfolded_vamp.experiments.baselines.linear import lmmse
from unfolded_vamp.training import TaskDataModule, VAMPModule

OWN = "data._target_=examples.channel_estimation.PilotTask"


@pytest.mark.as_user
def test_the_gallerys_task_trains_resumes_and_is_evaluated(tmp_path):
    assert (ROOT / "examples/channel_estimation.py").read_text().count("\n") < 100
    run = tmp_path / "run"
    command("train", OWN, "data.pilots=32", *SHORT, "problems=100", f"output_dir={run}")
    table = rows(run)
    assert table["learned"]["channel_error"] < 0.3 * table["LMMSE"]["channel_error"]
    assert table["least squares"]["relative"] > 3 * table["least squares"]["relative_stderr"] > 0
    scalars = EventAccumulator(str(run / "tensorboard")).Reload().Tags()["scalars"]
    assert {"validation/channel_error", "test/learned"} <= set(scalars)

    best = run / "checkpoints/best.ckpt"
    assert len(load_checkpoint(best).layers) == 3
    command("evaluate", OWN, f"ckpt={best}", "problems=100", f"output_dir={tmp_path / 'again'}")
    assert rows(tmp_path / "again")["LMMSE"]["channel_error"] == table["LMMSE"]["channel_error"]
    command("train", OWN, f"resume={run}", "trainer.max_steps=14")
    assert torch.load(run / "checkpoints/last.ckpt")["global_step"] == 14


def test_mistakes_with_an_own_task_are_named(tmp_path):
    out = f"output_dir={tmp_path / 'run'}"
    assert "subclass of" in refusal("train", "data._target_=builtins.dict", out)
    assert "pilotz" in refusal("train", OWN, "data.pilotz=3", out)
    assert "range.share" in refusal("train", OWN, "range.share=0.5", out)
    assert "ckpt=" in refusal("evaluate", OWN, out)


def test_an_own_task_with_an_own_trainer():
    task = PilotTask(delays=16, pilots=8, paths=1)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    module = VAMPModule(UnfoldedVAMP(task.prior, 3))
    (found,) = Trainer(**quiet).test(module, TaskDataModule(task, held_out=64), verbose=False)
    assert found["test/channel_error"] == pytest.approx(16 * found["test/nmse"], rel=1e-3)


def test_the_lmmse_baseline_is_the_closed_form():
    A, y, _, noise_var, prior = flat(3, N=20, M=10, s=2)
    expected = torch.linalg.solve(A.T @ A + noise_var / prior.energy * torch.eye(20), A.T @ y.T).T
    torch.testing.assert_close(lmmse(A, y, noise_var, prior), expected)
