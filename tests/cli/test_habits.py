"""The usual moves of Lightning and Hydra users, on the command line."""

import csv
import json
import os
import signal
from pathlib import Path

import pytest
import torch
import yaml
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO

from tests.cli.test_interruptions import ENDLESS, steps
from tests.cli.test_train_command import facts, schedule
from tests.helpers import QUICK, SMALL, TINY, command, refusal, scores
from tests.processes import finish, start, wait_for
from unfolded_vamp import load_checkpoint, load_pretrained
from unfolded_vamp.cli import jobs
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.studies.table import Table
from unfolded_vamp.storage.atomic import write_bytes

CALLBACKS = "lightning.pytorch.callbacks"
FIXED = [*TINY, "model.d=0.3", "model.e=2"]


class Failing(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step and not os.environ.get("MENDED"):
            raise OSError("broken")


class Bar(ProgressBar):
    seen = 0

    def disable(self):
        pass

    def on_train_batch_end(self, *_):
        Bar.seen += 1


class CountingIO(TorchCheckpointIO):
    saved = 0

    def save_checkpoint(self, *arguments, **options):
        CountingIO.saved += 1
        super().save_checkpoint(*arguments, **options)


def failing(step):
    return f"trainer.callbacks=[{{_target_:tests.cli.test_habits.Failing,step:{step}}}]"


def config(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def without_the_table(monkeypatch, tmp_path):
    """It takes most of a tiny run, and these tests are about the training."""
    monkeypatch.setattr(Table, "run", lambda *_: Report([{"name": "learned", "nmse": 1}], "", {}))
    monkeypatch.chdir(tmp_path)


def test_a_resumed_run_obeys_a_new_rate(tmp_path):
    command("train", *FIXED, "output_dir=run")
    before = schedule(tmp_path / "run")
    command("train", "resume=run", "trainer.max_steps=16", "training.lr=0")
    assert schedule(tmp_path / "run") == before and facts(tmp_path / "run")["steps"] == 16
    command("train", "resume=run", "trainer.max_steps=20", "training.lr=0.1")
    assert schedule(tmp_path / "run") != before


def test_the_kept_network_is_scored_again_on_new_validation_problems(tmp_path):
    command("train", *FIXED, "output_dir=run")
    for seed in (1, 2):
        more = ["trainer.max_steps=13", "training.lr=0", f"seed={seed}"]
        command("train", "resume=run", *more, f"output_dir={seed}")
        fresh = [*TINY, "ckpt=run/checkpoints/best.ckpt", "trainer.max_steps=0", f"seed={seed}"]
        command("train", *fresh, f"output_dir=fresh{seed}")
        resumed, expected = (facts(tmp_path / name) for name in (str(seed), f"fresh{seed}"))
        assert resumed["best_validation_nmse"] == pytest.approx(
            expected["best_validation_nmse"], 1e-4
        )


def test_the_trainers_own_switches_are_obeyed(tmp_path):
    switches = ["enable_checkpointing=false", "num_sanity_val_steps=0", "enable_model_summary=true"]
    settings = [f"trainer.{each}" for each in switches] + [
        "training.lr=500",
        "training.decay_steps=5",
    ]
    process = start("train", *TINY, "model.d=0.9", "model.e=0.9", *settings, "output_dir=run")
    printed = "".join(finish(process))
    assert not list(tmp_path.rglob("*.ckpt")) and (tmp_path / "run/network.json").exists()
    assert facts(tmp_path / "run")["best_step"] > 0  # the start was better, but never scored
    assert "Trainable params" in printed and "stays at its floor" in printed


def test_callbacks_loggers_and_plugins_work(tmp_path):
    stopping = (
        f"{{_target_:{CALLBACKS}.EarlyStopping,monitor:validation/nmse,min_delta:1,patience:1}}"
    )
    saving = f"{{_target_:{CALLBACKS}.ModelCheckpoint,monitor:validation/nmse,dirpath:own}}"
    command(
        "train", *FIXED, "output_dir=run", "trainer.enable_progress_bar=true",
        f"trainer.callbacks=[{stopping},{saving},{{_target_:tests.cli.test_habits.Bar}}]",
        "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}",
        "trainer.plugins=[{_target_:tests.cli.test_habits.CountingIO}]",
        "trainer.default_root_dir=root",
    )  # fmt: skip
    assert facts(tmp_path / "run")["steps"] == Bar.seen == 8 and CountingIO.saved
    assert len(load_checkpoint(next(tmp_path.glob("own/*.ckpt"))).layers) == 3
    logged = csv.DictReader(next(tmp_path.rglob("metrics.csv")).read_text().splitlines())
    assert [row["step"] for row in logged if row["validation/nmse"]] == ["4", "8"]


@pytest.mark.parametrize("job", ["evaluate ckpt", "train ckpt", "evaluate resume"])
def test_an_own_experiment_file_counts_like_the_command_line(job, tiny_run, tmp_path):
    (tmp_path / "my/experiment").mkdir(parents=True)
    (tmp_path / "my/experiment/noisy.yaml").write_text(
        "# @package _global_\nseed: 7\ndata:\n  noise_var: 0.5\n"
    )
    name, key = job.split()
    origin = tiny_run / "checkpoints/best.ckpt"
    if key == "resume":
        command("evaluate", f"ckpt={origin}", *QUICK, "output_dir=first")
        origin = "first"
    command(
        name, "--config-dir", "my", "experiment=noisy", f"{key}={origin}", *QUICK, "output_dir=out"
    )
    found = config(tmp_path / "out")
    assert (found["seed"], found["data"]["noise_var"], found["data"]["N"]) == (7, 0.5, 40)


@pytest.mark.parametrize("flags", [[], ["overwrite=true"]])
def test_the_same_command_goes_on_and_another_does_not(flags, tmp_path, monkeypatch):
    line = ["train", *FIXED, failing(6), "output_dir=run", *flags]
    assert "broken" in refusal(*line)
    assert steps(tmp_path / "run") == 4
    assert "overwrite=true" in refusal("train", *FIXED, "seed=1", "output_dir=run")
    monkeypatch.setenv("MENDED", "1")
    drawn, draw = [], ProblemSource.draw
    monkeypatch.setattr(ProblemSource, "draw", lambda s, *a: drawn.append(a[:2]) or draw(s, *a))
    command(*line)
    assert next(index for stream, index in drawn if stream == "train") == 4
    command("train", *FIXED, "output_dir=whole")
    assert schedule(tmp_path / "run") == schedule(tmp_path / "whole")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho $@ > {tmp_path}/requeued\n")
    (tmp_path / "scontrol").chmod(0o755)
    names = {
        "SLURM_JOB_ID": "42",
        "SLURM_NTASKS": "1",
        "SLURM_JOB_NAME": "job",
        "SLURM_PROCID": "0",
    }
    names |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    for name, value in names.items():
        monkeypatch.setenv(name, value)


class Preempted(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 1:
            signal.raise_signal(signal.SIGUSR1)
        assert Path("requeued").exists() == (trainer.global_step > 1)


def test_the_signal_to_requeue_waits_for_the_next_step(slurm, tmp_path):
    """Answered at once, it could interrupt a write to TensorBoard, and wait for its lock."""
    preempted = f"trainer.callbacks=[{{_target_:{__name__}.Preempted}}]"
    command("train", *FIXED, preempted, "trainer.max_steps=3")
    assert (tmp_path / "requeued").read_text() == "requeue 42\n"


def test_a_requeued_slurm_job_goes_on_in_a_folder_that_was_locked(slurm, tmp_path, monkeypatch):
    folder = tmp_path / "outputs/slurm_42"
    process = start("train", *ENDLESS)
    wait_for(lambda: steps(folder) >= 5, process)
    assert "Another run" in refusal("train", *TINY, "overwrite=true", f"output_dir={folder}")
    process.send_signal(signal.SIGUSR1)
    wait_for((tmp_path / "requeued").exists, process)
    process.send_signal(signal.SIGKILL)
    finish(process, -signal.SIGKILL)

    resumed = []
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(jobs, "fit", lambda *arguments: resumed.append(arguments[-1]) or exit(1))
        command("train", *ENDLESS)
    assert resumed[0].resolve() == folder / "checkpoints/last.ckpt"

    assert list(folder.glob("hpc_ckpt_*.ckpt"))
    other = [*FIXED, "model.layers=2", "trainer.max_steps=1"]
    assert "hpc_ckpt" in refusal("train", *other, f"trainer.default_root_dir={folder}")
    command("train", *other, "overwrite=true", f"output_dir={folder}")
    assert facts(folder)["steps"] == 1 and not list(folder.glob("hpc_ckpt_*.ckpt"))


def test_overwriting_keeps_the_old_run_until_the_new_one_starts(tmp_path):
    saving = f"trainer.callbacks=[{{_target_:{CALLBACKS}.ModelCheckpoint,dirpath:run/more}}]"
    command("train", *FIXED, saving, "output_dir=run")
    mine = [tmp_path / "run" / name for name in ("figures/mine.png", "checkpoints/keep.ckpt")]
    mine.append(tmp_path / "run/figures/table.png")
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("precious")
    before = contents(tmp_path / "run")
    assert list(tmp_path.glob("run/more/*.ckpt"))
    for line in (
        ["seed=1", "overwrite=true", "output_dir=run", *FIXED],
        ["output_dir=new", *FIXED],
    ):
        assert "broken" in refusal("train", *line, failing(0))
    assert contents(tmp_path / "run") == before and not (tmp_path / "new").exists()

    command("train", *FIXED, "overwrite=true", "output_dir=run")
    assert not (tmp_path / "run/more").exists()
    assert all(path.read_text() == "precious" for path in mine)


def test_a_run_that_was_killed_at_its_start_loses_nothing(tmp_path):
    command("train", *FIXED, "output_dir=run")
    before = contents(tmp_path / "run")
    killed = jobs.RunFolder(tmp_path / "run")
    killed.take("train", overwrite=True)
    write_bytes(tmp_path / "run/config.yaml", b"new")
    killed.journal.__exit__()
    os.close(killed._lock)
    assert "overwrite=true" in refusal("train", *FIXED, "output_dir=run")
    assert contents(tmp_path / "run") == before


def test_fine_tuning_with_d_frozen(tmp_path):
    settings = [*SMALL, *QUICK, "trainer.max_steps=3", "training.validation_problems=16"]
    command("train", "ckpt=fast", "data=correlated", "model.frozen=d", *settings, "output_dir=run")
    start, tuned = load_pretrained("fast"), load_checkpoint(tmp_path / "run/checkpoints/last.ckpt")
    assert torch.equal(tuned.d, start.d) and tuned.prior.rho == 3 / 40
    assert 0 < (tuned.e / start.e).log().abs().max() < 0.1
    command("train", "resume=run", "trainer.max_steps=4")
    assert facts(tmp_path / "run")["steps"] == 4


def test_a_run_is_repeated_from_its_config(tiny_run, tmp_path):
    command("train", "--config-path", tiny_run, "--config-name", "config")
    (folder,) = (tmp_path / "outputs").iterdir()
    assert schedule(folder) == schedule(tiny_run) and scores(tiny_run)["learned"][0] < 1


def test_a_sweep_reports_every_job_and_an_overwrite_leaves_none_behind(tmp_path, capsys):
    sweep = ["train", "-m", *TINY, "model.e=1", "trainer.max_steps=1", "output_dir=sweep"]
    message = refusal(*sweep, "model.d=0,0.5,2")
    assert "2 of 3 jobs failed. Job 0 (model.d=0)" in message and "Job 2 (model.d=2)" in message
    score = facts(tmp_path / "sweep/1")["best_validation_nmse"]
    assert f"{score:.4e}" in capsys.readouterr().out.splitlines()[-2]
    assert json.loads((tmp_path / "sweep/1/job.json").read_text())["score"] == score

    before = contents(tmp_path / "sweep")
    assert "2 of 2" in refusal(*sweep, "model.d=0,2", "overwrite=true")
    assert contents(tmp_path / "sweep") == before
    command(*sweep, "model.d=0.4", "overwrite=true")
    assert [path.name for path in (tmp_path / "sweep").iterdir() if path.is_dir()] == ["0"]
