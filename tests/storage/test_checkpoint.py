import json
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.helpers import DATA, python, refusal
from unfolded_vamp import (
    BernoulliGaussian,
    Discrete,
    UnfoldedVAMP,
    load_checkpoint,
    load_pretrained,
)
from unfolded_vamp.storage.description import build_network, describe_network


def test_a_format_1_checkpoint_gives_its_stored_output():
    stored = np.load(DATA / "format1_output.npz")
    net = load_checkpoint(DATA / "format1.ckpt").double()
    estimate = net(torch.tensor(stored["A"]), torch.tensor(stored["y"]), float(stored["noise_var"]))
    np.testing.assert_allclose(estimate.mean.detach(), stored["mean"], atol=1e-9)
    np.testing.assert_allclose(estimate.variance.detach(), stored["variance"], atol=1e-9)


def test_the_file_alone_gives_the_network_in_a_new_process(tiny_run, tmp_path):
    shutil.copy(tiny_run / "checkpoints/best.ckpt", tmp_path / "moved.ckpt")
    printed = python(
        "import sys, torch, unfolded_vamp as uv\n"
        "torch.load('moved.ckpt', weights_only=True)\n"
        "net = uv.load_checkpoint('moved.ckpt')\n"
        "assert net(torch.eye(4), torch.ones(4), 0.01).mean.min() > 0.9\n"
        "assert not {'lightning', 'omegaconf'} & set(sys.modules)\n"
        "print(net.e.tolist())",
        cwd=tmp_path,
    )
    assert json.loads(printed) == load_checkpoint(tiny_run / "network.json").e.tolist()


def flipped(data):
    place = data.index(b"variances")
    return data[:place] + b"V" + data[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda d: d[: len(d) // 2], lambda d: b"", lambda d: b"text", flipped]
)
def test_a_damaged_file_is_explained(tmp_path, damage):
    (tmp_path / "bad.ckpt").write_bytes(damage((DATA / "format1.ckpt").read_bytes()))
    with pytest.raises(ValueError, match="truncated, damaged or not a checkpoint"):
        load_checkpoint(tmp_path / "bad.ckpt")
    assert "damaged" in refusal("train", f"resume={tmp_path / 'bad.ckpt'}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"state_dict": {}}, "not an unfolded-vamp checkpoint"),
        (torch.nn.Linear(1, 1), "not an unfolded-vamp checkpoint"),
        ({"unfolded_vamp": {"format": 99}}, "upgrade unfolded-vamp"),
        ({"unfolded_vamp": {"format": 1, "network": {}, "config": {}, "command": ""}}, "damaged"),
    ],
)
def test_a_foreign_or_newer_file_is_explained(tmp_path, content, message):
    torch.save(content, tmp_path / "other.ckpt")
    with pytest.raises(ValueError, match=message):
        load_checkpoint(tmp_path / "other.ckpt")
    assert message in refusal("evaluate", f"ckpt={tmp_path / 'other.ckpt'}")


def test_a_stored_config_cannot_run_code(tiny_run, tmp_path):
    record = json.loads((tiny_run / "network.json").read_text())
    record["config"]["data"]["prior"] = {"_target_": "os.mkdir", "path": str(tmp_path / "made")}
    (tmp_path / "network.json").write_text(json.dumps(record))
    assert "os.mkdir" in refusal("evaluate", f"ckpt={tmp_path / 'network.json'}")
    assert not (tmp_path / "made").exists()


@dataclass(frozen=True)
class Renamed(BernoulliGaussian):
    pass


@pytest.mark.parametrize("prior", [Discrete([0, 1j], [0.75, 0.25]), Renamed(0.2)])
def test_other_priors_are_stored(prior):
    text = json.dumps(describe_network(UnfoldedVAMP(prior, 2)), default=str)
    assert build_network(json.loads(text)).prior == prior


def test_an_unknown_prior_is_not_imported():
    description = describe_network(UnfoldedVAMP(Renamed(0.2)))
    description["prior"]["name"] = "Unknown"
    with pytest.raises(ValueError, match="import the module"):
        build_network(description)
    assert build_network(description, Renamed(0.3)).prior == Renamed(0.3)


def test_pretrained_networks():
    net = load_pretrained("paper")
    assert (len(net.layers), net.variances, net.damping, net.equalize) == (
        20,
        "average",
        "cNLE",
        False,
    )
    assert load_pretrained("fast").equalize
    with pytest.raises(ValueError, match="paper, robust"):
        load_pretrained("slow")
