import os

import pytest
import torch

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the commands that tests start
os.environ.setdefault("UNFOLDED_VAMP_BACKEND", "torch")  # test_kernel.py holds the other equal
torch.set_num_threads(1)

from tests.helpers import TINY, command  # noqa: E402


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The folder of one finished training run on a small problem."""
    folder = tmp_path_factory.mktemp("tiny") / "run"
    command("train", *TINY, f"output_dir={folder}")
    return folder


@pytest.fixture(autouse=True)
def no_validation_figures(monkeypatch):
    """They take half of a tiny run's time. The runs that tests share are made first, with them."""
    monkeypatch.setattr("unfolded_vamp.cli.board._figures", lambda module: {})
