"""The checkpoints and configs of each release. Never edit these files to fit."""

import json
import re

import pytest
import torch

import unfolded_vamp as uv
from tests.helpers import DATA, QUICK, ROOT, command, rows
from unfolded_vamp.migrations import load_pickle
from unfolded_vamp.storage.checkpoint import locate, read_record

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


CHECKPOINTS = [f"format{k}.ckpt" for k in (1, 2, 3)] + ["format4_run/checkpoints/last.ckpt"]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_each_format_opens_is_evaluated_and_resumes(name, tmp_path, monkeypatch):
    old = DATA / name
    monkeypatch.chdir(DATA / "format4_run")  # where that run's own.npz is
    command("evaluate", f"ckpt={old}", *QUICK, "problems=4", f"output_dir={tmp_path / 'scored'}")
    assert rows(tmp_path / "scored")["learned"]["layers"] == len(uv.load_checkpoint(old).layers)
    steps = torch.load(old, weights_only=True)["global_step"] + 2
    further = (f"trainer.max_steps={steps}", *QUICK, "problems=4", f"output_dir={tmp_path / 'run'}")
    command("train", f"resume={old}", *further)
    assert torch.load(tmp_path / "run/checkpoints/last.ckpt")["global_step"] == steps


def test_a_run_resumes_as_it_began(tmp_path):
    """Its e is 9, and the release itself reached the pickled weights without a break."""
    old = DATA / "format3.ckpt"
    command("train", f"resume={old}", "trainer.max_steps=12", f"output_dir={tmp_path}")
    network = uv.load_checkpoint(tmp_path / "checkpoints/last.ckpt")
    assert network.clipping == "paper"
    assert network.d.tolist() + network.e.tolist() == pytest.approx(
        load_pickle(DATA / "format3.pickle")["resumed"], rel=1e-3
    )


@pytest.mark.parametrize(
    "old", ["evaluation.problem_curves", "tasks.sparse.studies.problem_curves"]
)
def test_an_evaluation_that_named_its_study_by_a_path_is_resumed_and_repeated(old, tmp_path):
    run = tmp_path / "run"
    command("evaluate", "ckpt=fast", "experiment=depth", *QUICK, "problems=2", f"output_dir={run}")
    expected = rows(run)["learned"]["nmse"]
    config = (run / "config.yaml").read_text()
    assert "name: depth" in config
    (tmp_path / "old").mkdir()
    (tmp_path / "old/config.yaml").write_text(
        config.replace("name: depth", f"_target_: unfolded_vamp.{old}.OverDepth")
    )
    command("evaluate", f"resume={tmp_path / 'old'}", f"output_dir={tmp_path / 'a'}")
    command("evaluate", "-cp", tmp_path / "old", "-cn", "config", f"output_dir={tmp_path / 'b'}")
    assert [rows(tmp_path / each)["learned"]["nmse"] for each in "ab"] == [expected] * 2


def test_a_prior_that_a_checkpoint_named_by_a_path_gets_its_public_name(tmp_path):
    record = json.loads(locate("detector").read_bytes()) | {"format": 4}
    record["config"]["model"]["prior"]["_target_"] = "unfolded_vamp.mimo.guided_search.GuidedSearch"
    (tmp_path / "old.json").write_text(json.dumps(record))
    prior = read_record(tmp_path / "old.json")["config"]["model"]["prior"]
    assert prior["_target_"] == "unfolded_vamp.GuidedSearch"


def test_no_config_or_shipped_file_names_a_module_of_the_package():
    for path in [*ROOT.glob("conf/**/*.yaml"), *ROOT.glob("unfolded_vamp/**/*.json")]:
        assert not re.search(r"_target_\W+unfolded_vamp\.[a-z_]+\.", path.read_text()), path
