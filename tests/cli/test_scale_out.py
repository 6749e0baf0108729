import signal

import pytest

from tests.cli.test_interruptions import ENDLESS, steps
from tests.cli.test_train_command import schedule
from tests.helpers import QUICK, TINY, command, refusal, scores
from tests.processes import finish, start, wait_for
from unfolded_vamp.storage.checkpoint import read_checkpoint


def test_ddp_ranks_draw_different_problems_and_evaluate_like_one_process(tiny_run, tmp_path):
    two, one = tmp_path / "two (a=1)", tmp_path / "one"
    sizes = ["problems=170", "evaluation.yardsticks=[gibbs]", "evaluation.gibbs_problems=60"]
    output, _ = finish(start("train", "trainer=ddp", *TINY, *sizes, f"output_dir={two}"))
    assert output.count("| learned") == 1
    # With the same batch on both ranks, the mean gradient would be that of a single process.
    assert schedule(two) != pytest.approx(schedule(tiny_run), rel=1e-3)
    command("evaluate", f"ckpt={two}/checkpoints/best.ckpt", *QUICK, *sizes, f"output_dir={one}")
    assert scores(one) == scores(two)


def test_sigterm_stops_all_ranks_after_a_checkpoint(tmp_path):
    process = start("train", "trainer=ddp", *ENDLESS, f"output_dir={tmp_path}")
    wait_for(lambda: steps(tmp_path) >= 5, process)
    process.send_signal(signal.SIGTERM)
    _, errors = finish(process, 128 + signal.SIGTERM)
    assert f"Stopped after {steps(tmp_path)} steps" in errors


@pytest.mark.parametrize("launcher", ["basic", "joblib", "slurm_local"])
def test_sweeps(tiny_run, tmp_path, launcher, monkeypatch):
    seeds = "seed=0" if launcher == "slurm_local" else "seed=0,1"  # it starts a process for each
    sweep = ["-m", f"hydra/launcher={launcher}", *TINY, seeds, f"output_dir={tmp_path}"]
    sweep += ["hydra.launcher.n_jobs=1"] * (launcher == "joblib")  # a process costs ten seconds
    monkeypatch.chdir(tmp_path)
    command("train", *sweep)
    assert scores(tmp_path / "0") == scores(tiny_run)
    if launcher != "slurm_local":
        assert scores(tmp_path / "1") != scores(tiny_run)
        record = read_checkpoint(tmp_path / "1/checkpoints/last.ckpt")["unfolded_vamp"]
        assert record["config"]["seed"] == 1
    assert "earlier sweep" in refusal("train", *sweep)


def test_the_slurm_config_composes(capsys):
    command("train", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert "SlurmLauncher" in capsys.readouterr().out


@pytest.mark.parametrize("ddp", ["trainer=ddp", "trainer.devices=2", "trainer.strategy=ddp"])
def test_a_sweep_with_ddp_is_refused(tmp_path, ddp):
    assert "sweep cannot use DDP" in refusal(
        "train", "-m", ddp, "seed=0,1", f"output_dir={tmp_path}"
    )
    assert not list(tmp_path.iterdir())
