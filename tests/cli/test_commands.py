"""train and evaluate, as typed."""

import csv
import shutil

import pytest
import yaml

from tests.helpers import (
    DATA,
    QUICK,
    ROOT,
    SMALL,
    TINY,
    command,
    refusal,
    rows,
    scores,
)
from tests.processes import finish, start
from unfolded_vamp import load_checkpoint

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.as_user]


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train model.layer=5", "Did you mean model.layers?"),
        ("train +sead=5", "Did you mean seed?"),
        ("train +data.noise=5", "data.noise_var"),
        ("train trainer.max_step=5", "Did you mean trainer.max_steps?"),
        ("train data=corelated", "correlated"),
        ("train --epochs 5", "key=value"),
        ("train seed", "key=value"),
        ("train seed=1,2", "-m"),
        ("train seed=-1", "seed must be at least 0"),
        ("train model.d=0", "d must be above 0"),
        ("train model.e=-1", "e must be above 0"),
        ("train model.damping=nle", "one of none, oNLE"),
        ("train data.s=300", "at most data.N"),
        ("train data.noise_var=-1", "at least 0"),
        ("train problems=many", "whole number"),
        ("train training.lr=-1", "training.lr"),
        ("train trainer.max_steps=lots", "whole number"),
        ("train trainer.precision=16", "precision"),
        ("train trainer.accelerator=abacus", "abacus"),
        ("train trainer.strategy=ddp_spawn", "use auto or ddp"),
        ("train trainer.max_time=soon", "DD:HH:MM:SS"),
        ("train data=file", "data.matrix=A.npy"),
        ("train data=file data.matrix=A.npy", "no file A.npy"),
        ("train data.N=125000 data.M=100000", "operator"),
        ("train data.N=100000 model.variances=individual", "variances=average"),
        ("train resume=last.ckpt", "does not exist"),
        (f"train resume={DATA}/format1.ckpt model.layers=9", "model.layers=3"),
        (f"train output_dir={DATA}/format1.ckpt/run", "Cannot write into"),
        ("evaluate ckpt=best.ckpt", "does not exist"),
        ("evaluate model.layers=5", "has 20 layers"),
        ("evaluate resume=.", "not the folder of an evaluation"),
        ("evaluate experiment=grids", "grid"),
        ("evaluate experiment=grid study.dampings=[x]", "study.dampings"),
        ("evaluate evaluation.yardsticks=[oracle]", "told_support"),
        ("evaluate data=complex evaluation.yardsticks=[lasso]", "no complex lasso"),
        ("fit", "train, evaluate or recover"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(tmp_path, arguments, message):
    assert message in refusal(*arguments.split())
    assert not list(tmp_path.iterdir())


def test_a_mistake_shows_no_traceback():
    output, errors = finish(start("train", "model.d=0"), 1)
    assert (output, errors) == ("", "error: d must be above 0 and at most 1, not 0.\n")


@pytest.mark.parametrize("name", [[], ["train"], ["evaluate"], ["recover"]])
def test_help_has_examples(capsys, name):
    with pytest.raises(SystemExit) as stop:
        command(*name, "--help")
    assert not stop.value.code and "xamples:\n  unfolded-vamp" in capsys.readouterr().out


def test_ckpt_alone_gives_the_table_of_its_run(tiny_run, tmp_path):
    command("evaluate", f"ckpt={tiny_run}/checkpoints/best.ckpt", *QUICK)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert scores(folder) == scores(tiny_run)


def test_overrides_apply_on_top_of_the_checkpoint(tiny_run, tmp_path):
    command("evaluate", f"ckpt={tiny_run}/network.json", *QUICK, "data.snr_db=40", "output_dir=out")
    data = yaml.safe_load((tmp_path / "out/config.yaml").read_text())["data"]
    assert (data["N"], data["snr_db"], data["noise_var"]) == (40, 40, None)
    assert rows(tmp_path / "out")["equalized"]["nmse"] < rows(tiny_run)["equalized"]["nmse"] / 2


@pytest.mark.parametrize("name", ["a b=c,[d](e)#'f\" é${x}", "2024_01", "~/run"])
def test_paths_work_as_typed(tiny_run, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    folder = tmp_path / name.replace("~", "home")
    folder.mkdir(parents=True)
    shutil.copy(tiny_run / "checkpoints/best.ckpt", folder / "epoch=1.ckpt")
    command("evaluate", f"ckpt={name}/epoch=1.ckpt", f"output_dir={name}", *QUICK)
    assert scores(folder) == scores(tiny_run)


def test_an_earlier_run_is_not_overwritten(tiny_run):
    before = {path: path.read_bytes() for path in tiny_run.rglob("*.*")}
    for name, advice in (("train", "overwrite=true"), ("evaluate", "another output_dir")):
        assert advice in refusal(name, *SMALL, f"output_dir={tiny_run}")
    assert before == {path: path.read_bytes() for path in tiny_run.rglob("*.*")}


def test_a_format_1_checkpoint_still_evaluates_and_resumes(tmp_path):
    command("evaluate", f"ckpt={DATA}/format1.ckpt", *QUICK, "output_dir=scored")
    command("train", f"resume={DATA}/format1.ckpt", "trainer.max_steps=14", "output_dir=resumed")
    assert rows(tmp_path / "scored")["learned"]["layers"] == 3
    assert '"steps": 14' in (tmp_path / "resumed/results.json").read_text()
    before, after = DATA / "format1.ckpt", tmp_path / "resumed/checkpoints/last.ckpt"
    assert 0 < (load_checkpoint(after).e - load_checkpoint(before).e).abs().max() < 0.2


def test_lightnings_own_arguments_pass_through(tmp_path):
    limits = [
        "trainer.max_epochs=1",
        "trainer.limit_train_batches=3",
        "trainer.limit_val_batches=0",
    ]
    command("train", *TINY, *limits, "output_dir=run")
    assert '"steps": 3' in (tmp_path / "run/results.json").read_text()


@pytest.mark.parametrize("experiment", sorted(path.stem for path in ROOT.glob("conf/experiment/*")))
@pytest.mark.draws
def test_each_experiment_writes_csv_png_and_pdf(tmp_path, experiment):
    sizes = [*SMALL, *QUICK, "problems=6", "evaluation.yardsticks=[told_support]"]
    sizes += ["study.sampling=[0.5]", "study.layers=3"] * (experiment == "phase_transition")
    if experiment == "learned_ista":
        sizes += ["study.layers=2", "study.steps=1", "study.lista_steps=1"]
    command("evaluate", "ckpt=fast", f"experiment={experiment}", *sizes, "output_dir=out")
    with (tmp_path / "out/results.csv").open() as file:
        table = list(csv.DictReader(file))
    assert len(table) > 5 and all(float(row["stderr"]) >= 0 for row in table)
    assert {path.suffix for path in (tmp_path / "out/figures").iterdir()} == {".png", ".pdf"}


def test_ten_layers_are_within_1_db_of_the_known_support_on_the_benchmark(tmp_path):
    sizes = ["problems=200", "evaluation.tuning_problems=2", "study.condition_numbers=[null]"]
    command("evaluate", "experiment=benchmark", *sizes, "output_dir=out")
    table = rows(tmp_path / "out")
    assert table["told_support"]["db"] == pytest.approx(-46, abs=0.5)
    assert 0 < table["equalized"]["gap_db"] < 1
