"""Subclasses of `VAMPLayer`, in Python and on the command line."""

import pytest
import torch
from torch import nn

import unfolded_vamp as uv
from tests.helpers import TINY, assert_same, command, flat, refusal, rows

A, Y, X, NOISE, PRIOR = flat(4, N=30, M=15, s=2)


class Gated(uv.VAMPLayer):
    def __init__(self, width=1):
        super().__init__(0.9, 1.0, "oNLE", "matched")
        self.gate = nn.Linear(1, width)

    def denoise(self, belief, estimators):
        trust = 2 * self.gate(belief.precision.log() / 10).sigmoid()
        return super().denoise(belief.times(trust), estimators)


def gated(count=3, **options):
    return [Gated(**options) for _ in range(count)]


def test_own_layers_keep_their_settings_unless_others_are_given():
    net = uv.UnfoldedVAMP(PRIOR, gated()).double()
    assert (net.damping, net.clipping, net.d.tolist()) == ("oNLE", "matched", [0.9] * 3)
    net = uv.UnfoldedVAMP(PRIOR, gated(), damping="oLE", e=[1, 2, 3]).double()
    assert (net.damping, net.d.tolist(), net.e.tolist()) == ("oLE", [0.9] * 3, [1, 2, 3])
    for wrong in ([], [Gated], [nn.Linear(1, 1)]):
        with pytest.raises(uv.InputError, match="list of VAMPLayer"):
            uv.UnfoldedVAMP(PRIOR, wrong)


@pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")
@pytest.mark.parametrize("name", ["own.ckpt", "own.json"])
def test_own_layers_are_saved_and_loaded(name, tmp_path):
    net = uv.UnfoldedVAMP(PRIOR, [uv.VAMPLayer(), *gated(2)], equalize=True)
    net(A.float(), Y.float(), NOISE).mean.square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.1).step()
    uv.save_checkpoint(net, tmp_path / name)
    loaded = uv.load_checkpoint(tmp_path / name, layers=[uv.VAMPLayer(), *gated(2)])
    assert_same(*(each(A.float(), Y.float(), NOISE) for each in (loaded, net)))
    torch.testing.assert_close(*(uv.recover(A, Y, model=each).x for each in (loaded, net)))

    for layers, message in [
        (None, r"pass layers=\[VAMPLayer\(...\), Gated"),
        (gated(2), "3 layers, not 2"),
        ([uv.VAMPLayer() for _ in range(3)], "is a Gated, not a VAMPLayer"),
        ([uv.VAMPLayer(), *gated(2, width=2)], "do not fit the layer Gated"),
    ]:
        with pytest.raises(uv.InputError, match=message):
            uv.load_checkpoint(tmp_path / name, layers=layers)


def test_an_own_layer_on_the_command_line(tmp_path):
    layer = "model.own_layer._target_=tests.network.test_own_layers.Gated"
    run = tmp_path / "run"
    command("train", *TINY, layer, "trainer.max_steps=4", f"output_dir={run}")
    before = uv.load_checkpoint(run / "checkpoints/last.ckpt", layers=gated()).layers[0].gate.bias
    command("train", f"resume={run}", "trainer.max_steps=8")
    after = uv.load_checkpoint(run / "checkpoints/last.ckpt", layers=gated()).layers[0].gate.bias
    assert 0 < (after - before).abs() < 0.1
    scoring = ("evaluate", f"ckpt={run / 'network.json'}", "problems=60")
    command(*scoring, "evaluation.individual_problems=0", f"output_dir={tmp_path / 'again'}")
    assert rows(tmp_path / "again")["learned"]["nmse"] == rows(run)["learned"]["nmse"]
    assert "model.own_layer=" in refusal(
        *scoring, "model.own_layer=null", f"output_dir={tmp_path / 'no'}"
    )
