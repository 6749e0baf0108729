"""What the release with checkpoint format 3 stored. Never edit to fit."""

import pickle

import pytest
import torch

import unfolded_vamp as uv
from tests.helpers import DATA, command

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((DATA / "format3.pickle").read_bytes())


@pytest.mark.parametrize("task", ["sparse", "images", "mimo"])
def test_a_pickled_network_gives_its_pickled_estimate(pickled, task):
    network, A, y, noise_var, expected = pickled["calls"][task]
    found = network(A, y, noise_var)
    assert isinstance(expected, uv.Estimate) and (expected.llr is not None) == (task == "mimo")
    torch.testing.assert_close((*found, found.llr), (*expected, expected.llr), atol=1e-6, rtol=1e-5)


def test_a_default_network_computes_what_it_did_once_it_has_the_old_weights(pickled):
    _, A, y, noise_var, expected = pickled["calls"]["sparse"]
    network = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.25)).double()
    assert not torch.allclose(network(A, y, noise_var).mean, expected.mean, atol=1e-3)
    network.load_state_dict(pickled["state"])
    torch.testing.assert_close(network(A, y, noise_var).mean, expected.mean, atol=1e-6, rtol=1e-5)


def test_a_pickled_warning_and_data_module_open(pickled):
    assert type(pickled["warning"]) is uv.RecoveryWarning
    assert next(iter(pickled["data"].val_dataloader())).x.shape[-1] == 12


def test_a_run_resumes_as_it_began(pickled, tmp_path):
    """Its e is 9, and the release itself reached the pickled weights without a break."""
    old = DATA / "format3.ckpt"
    command("train", f"resume={old}", "trainer.max_steps=12", f"output_dir={tmp_path}")
    network = uv.load_checkpoint(tmp_path / "checkpoints/last.ckpt")
    assert network.clipping == "paper"
    assert network.d.tolist() + network.e.tolist() == pytest.approx(pickled["resumed"], rel=1e-3)
