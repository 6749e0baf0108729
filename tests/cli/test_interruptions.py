"""Real processes, really killed."""

import signal

import pytest

from tests.cli.test_train_command import facts, schedule
from tests.helpers import QUICK, SMALL, TINY, command, scores
from tests.processes import finish, start, wait_for
from unfolded_vamp.experiments import evaluation
from unfolded_vamp.storage.checkpoint import read_checkpoint

ENDLESS = [*TINY, "trainer.max_steps=1000000", "trainer.val_check_interval=5"]


def steps(folder):
    path = folder / "checkpoints/last.ckpt"
    return read_checkpoint(path)["global_step"] if path.exists() else -1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, number):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    process = start("train", *ENDLESS, f"output_dir={cut}")
    wait_for(lambda: steps(cut) >= 5, process)
    process.send_signal(number)
    _, errors = finish(process, -number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in errors and (number == signal.SIGKILL or "resume=" in errors)

    end = f"trainer.max_steps={steps(cut) + 7}"
    command("train", f"resume={cut}/checkpoints/last.ckpt", end)
    command("train", *ENDLESS, end, f"output_dir={whole}")
    assert schedule(cut) == schedule(whole) and schedule(cut, "best") == schedule(whole, "best")
    assert facts(cut) == facts(whole)


def test_a_full_disk_leaves_the_earlier_checkpoints_whole(tmp_path):
    command("train", *TINY, f"output_dir={tmp_path}")
    before = {path: path.read_bytes() for path in (tmp_path / "checkpoints").iterdir()}
    room = len(before[tmp_path / "checkpoints/best.ckpt"]) + 500  # last.ckpt is larger
    process = start(
        "train", f"resume={tmp_path}", "trainer.max_steps=13", "trainer.logger=false",
        "training.lr=0", largest_file=room,
    )  # fmt: skip
    _, errors = finish(process, 1)
    assert errors.startswith("error: Cannot write") and errors.count("\n") == 1
    assert set((tmp_path / "checkpoints").iterdir()) == set(before)
    assert (tmp_path / "checkpoints/last.ckpt").read_bytes() == before[
        tmp_path / "checkpoints/last.ckpt"
    ]
    assert schedule(tmp_path, "best")


def test_a_killed_grid_resumes_without_redoing_its_work(tmp_path, monkeypatch):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    grid = [*SMALL, *QUICK, "experiment=grid", "problems=500", "study.dampings=[cNLE]"]
    process = start("evaluate", *grid, f"output_dir={cut}")
    wait_for(lambda: list(cut.glob("scores/*.npz")), process)
    process.send_signal(signal.SIGKILL)
    finish(process, -signal.SIGKILL)

    blocks, score_block = [], evaluation._score_block
    monkeypatch.setattr(evaluation, "_score_block", lambda *a: blocks.append(1) or score_block(*a))
    command("evaluate", f"resume={cut}")
    resumed = len(blocks)
    command("evaluate", *grid, f"output_dir={whole}")
    assert 0 < resumed < len(blocks) - resumed and scores(cut) == scores(whole)
