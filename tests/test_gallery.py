"""The gallery's scripts, at small sizes, do what its page says."""

import runpy
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.helpers import ROOT

pytestmark = [
    pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning"),
    pytest.mark.as_user,
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def script(name, size):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, str(size)])
        found = runpy.run_path(ROOT / f"examples/{name}.py")
        assert plt.imread(f"{name}.png").std() > 0.05
        return SimpleNamespace(**found)

    yield script
    plt.close("all")


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def test_mri(run):
    ran = run("mri", 32)
    assert error(ran.result.x, ran.truth) < error(ran.fista, ran.truth)


def test_seismic(run):
    ran = run("seismic", 6)
    assert error(ran.result.x, ran.truth) < 0.1


def test_ecg(run):
    ran = run("ecg", 256)
    assert error(ran.result.x, ran.truth) < 0.1


def test_directions(run, capsys):
    run("directions", 8)
    assert capsys.readouterr().out == "sources at [-31   8  12]\n"


def test_dynamics(run):
    ran = run("dynamics", 100)
    terms = [list(ran.names[row > 0.5]) for row in ran.result.support_probability]
    assert terms == [["x", "y"], ["x", "y", "x z"], ["z", "x y"]]
    assert np.allclose(ran.result.x[0, 1:3], [-10, 10], rtol=0.02)


def test_diabetes(run):
    ran = run("diabetes", 2)
    assert ran.scores.mean() > 0.4
    assert {"bmi", "s5"} <= set(ran.names[-3:])


def test_the_sionna_link(monkeypatch):
    pytest.importorskip("sionna.phy")
    monkeypatch.setattr(sys, "argv", ["sionna_link", "40"])
    errors = runpy.run_path(ROOT / "examples/sionna_link.py")["errors"]
    assert errors["ours, three passes"] <= errors["ours"] < errors["Sionna's EP"] / 2


@pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")
def test_beams(run):
    errors = run("beams", 6).errors
    assert sum(errors["network"]) < min(sum(errors["SBL"]), sum(errors["OMP"]))


def test_activity(run):
    ran = run("activity", 6)
    declared = ran.scores["network, told the fading"] > 0.5
    assert (declared != ran.is_active).sum() < 0.25 * ran.is_active.sum()
