"""The package is imported inside the fixtures, so that the workers need not wait for it here."""

import gc
import os
from dataclasses import replace

import pytest
import yaml

os.environ.setdefault("OMP_NUM_THREADS", "1")  # also for the commands that tests start
os.environ.setdefault("UNFOLDED_VAMP_BACKEND", "torch")  # test_kernel.py holds the other equal
yaml.SafeLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # a tenth of a tiny run's time
gc.set_threshold(50_000)  # or the imports spend a second on looking for garbage


def pytest_collection_finish():
    import torch

    torch.set_num_threads(1)
    gc.freeze()


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The folder of one finished training run on a small problem."""
    from tests.helpers import TINY, command

    folder = tmp_path_factory.mktemp("tiny") / "run"
    command("train", *TINY, f"output_dir={folder}")
    return folder


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """They take most of a tiny run's time. The runs that tests share are made first, with them."""
    from unfolded_vamp.evaluation.report import write_report

    def write(folder, report, facts):
        write_report(folder, replace(report, figures={}), facts)

    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("unfolded_vamp.cli.board._figures", lambda module: {})
        monkeypatch.setattr("unfolded_vamp.evaluation.figures.table", lambda *_: None)
        monkeypatch.setattr("unfolded_vamp.cli.jobs.write_report", write)
