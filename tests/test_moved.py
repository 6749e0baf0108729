"""The import paths of earlier releases."""

from importlib import import_module
from pkgutil import resolve_name

import pytest

from tests.helpers import QUICK, command, rows
from unfolded_vamp._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_every_old_path_leads_to_modules_that_exist(old):
    with pytest.raises(AttributeError, match="has no attribute"):
        _ = import_module(f"unfolded_vamp.{old}").no_such_name


@pytest.mark.parametrize(
    "name",
    [
        "problems.source:Problems",
        "problems.source:ProblemSource",
        "problems.settings:DataSettings",
        "problems.images:ImageTask",
        "problems.mimo:MimoTask",
        "evaluation.study:Report",
        "evaluation.figures:heat_maps",
        "network.layer:State",
        "network.estimators:Estimators",
        "priors.base:Whitening",
        "training.data:ProblemDataModule",
    ],
)
def test_an_old_name_is_found(name):
    assert resolve_name(f"unfolded_vamp.{name}").__name__ == name.split(":")[1]


def test_a_config_may_name_a_study_by_its_old_path(tmp_path):
    old = "study._target_=unfolded_vamp.evaluation.problem_curves.OverDepth"
    command("evaluate", "ckpt=fast", old, *QUICK, "problems=2", f"output_dir={tmp_path}")
    assert rows(tmp_path)["learned"]["layer"] == 5
