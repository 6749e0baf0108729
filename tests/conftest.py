"""The package is imported inside the fixtures, so that the workers need not wait for it here."""

import gc
import os
from dataclasses import replace

import pytest
import yaml

os.environ.setdefault("OMP_NUM_THREADS", "1")  # also for the commands that tests start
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


@pytest.fixture
def matrix_free(monkeypatch):
    """Small images take the path of large ones, whose operator is not decomposed."""
    monkeypatch.setattr("unfolded_vamp.operators.matrix_free.SMALL", 2**18)


@pytest.fixture(autouse=True)
def shortcuts(request, monkeypatch):
    """Tests marked `as_user`, and the runs that tests share, have the users' backend and figures.

    The others run in PyTorch, which test_kernel.py holds equal to the kernel. They also draw no
    figures unless they are marked `draws`, since those take most of a tiny run's time.
    """
    from unfolded_vamp.cli.outputs import write_report

    def write(folder, report, *rest):
        write_report(folder, replace(report, figures={}), *rest)

    if request.node.get_closest_marker("as_user"):
        return
    monkeypatch.setenv("UNFOLDED_VAMP_BACKEND", "torch")
    # Hydra would compose each config twice, first to see whether it asks for a sweep.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("unfolded_vamp.cli.outputs._figures", lambda module: {})
        monkeypatch.setattr("unfolded_vamp.experiments.sparse.figures.table", lambda *_: None)
        monkeypatch.setattr("unfolded_vamp.cli.jobs.write_report", write)
