"""A run replaces only what it can show it wrote, and no file that people share holds examples."""

import shutil
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.helpers import DATA, QUICK, SMALL, command, refusal, rows, scores

BRIEF = [*QUICK, "problems=4", "evaluation.individual_problems=0", "model.d=0.8", "model.e=1"]
BRIEF += ["model.layers=1"]
STEPS = ["trainer.max_steps=1", "training.signals=2", "training.validation_problems=2"]
TRAIN = ["train", *BRIEF, *STEPS, "range.share=0", "data=file", "data.matrix=A.npy"]
COMMANDS = {
    "train": [*TRAIN, "output_dir=run", "overwrite=true", "training.learn_matrix=true"],
    "train on its matrix": [
        *TRAIN,
        "data.matrix=new/../run/matrix.npy",
        "output_dir=run",
        "overwrite=true",
    ],
    "fine-tune": [*TRAIN, "ckpt=link/checkpoints/best.ckpt", "output_dir=run", "overwrite=true"],
    "resume": ["train", "resume=run", "trainer.max_steps=2"],
    "evaluate": ["evaluate", *SMALL, *BRIEF, "output_dir=new/../run", "overwrite=true"],
}
INPUTS = {"train on its matrix": "matrix.npy", "fine-tune": "checkpoints/best.ckpt"}
PLANTED = ["matrix.npy", "results.csv", "grid.csv", "config.yaml", "checkpoints/best.ckpt"]
PLANTED += ["tensorboard/events.out.tfevents.1.mine"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", np.random.default_rng(0).normal(size=(4, 6)))


@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(actions=st.lists(st.sampled_from([*COMMANDS, *PLANTED]), min_size=3, max_size=5))
@example(actions=["train", "results.csv", "resume", "fine-tune", "evaluate", "train on its matrix"])
@example(actions=["matrix.npy", PLANTED[-1], "evaluate", "train", "config.yaml", "train"])
def test_no_sequence_of_commands_changes_an_input_or_a_foreign_file(tmp_path_factory, actions):
    with chdir(tmp_path_factory.mktemp("sequence")):
        np.save("A.npy", np.eye(4, 6))
        Path("new").mkdir()
        Path("link").symlink_to("run")
        kept = {Path("A.npy"): Path("A.npy").read_bytes()}
        for index, action in enumerate(actions):
            spared = [Path("run", INPUTS[action])] if action in INPUTS else []
            spared += Path().glob("run/**/*.ckpt") if action == "evaluate" else []
            before = {path: path.read_bytes() for path in spared if path.exists()}
            if action in COMMANDS:
                with suppress(SystemExit):
                    command(*COMMANDS[action])
            else:
                path = Path("run", action)
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    np.save(file, np.eye(4, 6) + index)
                kept[path] = path.read_bytes()
            assert all(path.read_bytes() == data for path, data in (kept | before).items())


def test_a_foreign_file_in_the_way_makes_the_run_take_another_name():
    Path("run").mkdir()
    Path("run/results.csv").write_text("mine")
    for _ in range(2):
        command(*TRAIN, "output_dir=run", "overwrite=true")
    assert {path.name for path in Path("run").glob("*.csv")} == {"results.csv", "results_2.csv"}
    assert len(list(Path("run/tensorboard").iterdir())) == 2  # those of the first run are gone
    assert "holds a training" in refusal("evaluate", "output_dir=run", "overwrite=true")


def test_an_older_folder_goes_on_and_keeps_what_is_in_doubt():
    shutil.copytree(DATA / "format4_run", "run")
    Path("run/matrix.npy").write_text("mine")
    examples = np.load("run/own.npz")["x"]
    command("evaluate", "ckpt=run/checkpoints/best.ckpt", *QUICK, "output_dir=test")
    assert rows(Path("test"))["learned"]["nmse"] == pytest.approx(
        rows(Path("run"))["learned"]["nmse"], rel=1e-4
    )
    command("train", "resume=run", "trainer.max_steps=3", "evaluation.recover_problems=0")
    assert Path("run/matrix.npy").read_text() == "mine" and Path("run/own.npz").exists()
    assert not any(holds_any(path, examples) for path in Path("run").rglob("*.ckpt"))


def holds_any(path, examples):
    return any(each.tobytes() in path.read_bytes() for each in examples)


def test_examples_stay_in_the_folder_of_the_run():
    examples = torch.randn(40, 6, generator=torch.Generator().manual_seed(0)).numpy()
    np.save("x.npy", examples)
    command(*TRAIN, "data.signals=x.npy", "output_dir=run")
    shared = [*Path("run").rglob("*.ckpt"), Path("run/network.json")]
    assert len(shared) == 3 and not any(holds_any(path, examples) for path in shared)

    Path("x.npy").rename("moved.npy")
    command("evaluate", "ckpt=run/checkpoints/best.ckpt", *QUICK, "problems=4", "output_dir=a")
    assert scores(Path("a")) == scores(Path("run"))
    command("train", "resume=run", "trainer.max_steps=2")
    shutil.copy("run/checkpoints/best.ckpt", "sent.ckpt")
    assert "data.signals" in refusal("evaluate", "ckpt=sent.ckpt", *QUICK)
    command("evaluate", "ckpt=sent.ckpt", "data.signals=moved.npy", *QUICK, "output_dir=b")


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_recover_spares_an_input_behind_a_new_folder(flags):
    np.save("y.npy", np.ones(4))
    assert "also an input" in refusal("recover", "A.npy", "y.npy", "-o", "new/../y.npy", *flags)


@pytest.mark.parametrize("key", ["data.operator_file", "data.scans", "data.folder"])
@pytest.mark.parametrize("name", ["Größe (1)", "2024_01"])
def test_every_path_key_takes_ordinary_names(key, name, capsys):
    command("train", "data=images", f"{key}={name}", "--cfg", "job")
    assert name in capsys.readouterr().out


def test_what_cannot_fit_gets_one_line(monkeypatch):
    np.save("y.npy", np.ones((8, 8)))
    assert "at most 16" in refusal(
        "recover", "y.npy", "--operator", "downsampling", "--factor", 100
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            "unfolded_vamp.cli.recover_command.recover", lambda *_, **__: torch.empty(2**55)
        )
        np.save("y.npy", np.ones(4))
        assert "of memory" in refusal("recover", "A.npy", "y.npy")
    monkeypatch.setattr("numpy.lib.format.read_array", lambda *_, **__: np.empty(2**55))
    message = refusal("recover", "A.npy", "y.npy")
    assert "does not fit" in message and "damaged" not in message
