"""Narrow consoles, wrapped and shared modules, and work that cannot fit into memory."""

import io
import sys

import pytest
import torch
from lightning import Trainer
from PIL import Image

import unfolded_vamp as uv
from tests.helpers import refusal
from unfolded_vamp.cli.main import print_any_text
from unfolded_vamp.training import VAMPModule

PRIOR = uv.BernoulliGaussian(0.1)


class Scaled(uv.VAMPLayer):
    def __init__(self, inner=None):
        super().__init__()
        self.inner = torch.nn.Linear(1, 1) if inner is None else inner


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr("unfolded_vamp.core.limits.memory_limit", lambda: 2e9)


def test_a_console_with_a_code_page_gets_plain_text(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    print_any_text()
    print("σ² = −3 ± 1 像", flush=True)
    assert console.buffer.getvalue().decode("cp1252").strip() == "sigma² = -3 ± 1 ?"


def test_a_compiled_network_is_saved_trained_and_recovers(tmp_path):
    net = uv.UnfoldedVAMP(PRIOR, 8, d=0.7)
    compiled = torch.compile(net, backend="eager")
    uv.save_checkpoint(compiled, tmp_path / "net.ckpt")
    assert uv.load_checkpoint(tmp_path / "net.ckpt").d.equal(net.d)
    assert VAMPModule(compiled).network is net
    A = torch.randn(20, 30, generator=torch.Generator().manual_seed(0))
    assert uv.recover(A, A[:, 3], 1e-4, model=compiled).x.argmax() == 3
    with pytest.raises(uv.InputError, match="must be an UnfoldedVAMP"):
        uv.save_checkpoint(torch.nn.Sequential(net), tmp_path / "other.ckpt")


@pytest.mark.parametrize("shares", ["layer", "part"])
def test_loading_unties_only_what_was_stored_apart(tmp_path, shares):
    def tied():
        part = torch.nn.Linear(1, 1)
        return [Scaled()] * 3 if shares == "layer" else [Scaled(part) for _ in range(3)]

    for layers in ([Scaled() for _ in range(3)], tied()):
        net = uv.UnfoldedVAMP(PRIOR, layers)
        uv.save_checkpoint(net, tmp_path / "own.ckpt")
        loaded = uv.load_checkpoint(tmp_path / "own.ckpt", layers=tied())
        weights = [[layer.inner.weight.item() for layer in each.layers] for each in (net, loaded)]
        assert weights[0] == weights[1]
        assert len(list(loaded.parameters())) == len(list(net.parameters()))


def test_one_layer_cannot_take_several_dampings(tmp_path):
    with pytest.raises(uv.InputError, match="only one d"):
        uv.UnfoldedVAMP(PRIOR, [Scaled()] * 2, d=[0.3, 0.9])
    uv.save_checkpoint(uv.UnfoldedVAMP(PRIOR, 2, d=[0.3, 0.9]), tmp_path / "plain.ckpt")
    loaded = uv.load_checkpoint(tmp_path / "plain.ckpt", layers=[Scaled()] * 2)
    assert loaded.d.tolist() == pytest.approx([0.3, 0.9])


@pytest.mark.parametrize("task", ["reference", "images", "mimo"])
def test_a_billion_signals_are_refused_before_the_run(tmp_path, task):
    model = [] if task == "reference" else [f"model={task}"]
    options = [f"data={task}", *model, "training.signals=1000000000"]
    message = refusal("train", *options, f"output_dir={tmp_path / 'run'}")
    assert "limit" in message and "training.signals" in message
    assert not (tmp_path / "run").exists()


def test_an_image_that_is_too_large_is_refused_with_the_limit(tmp_path, small_machine):
    net = uv.UnfoldedVAMP(uv.ImageDenoiser(), 10)
    A = uv.BlockMatrix(torch.eye(16)[:4], (1200, 1200))
    with pytest.raises(uv.InputError, match=r"limit of 2 GB.*crops"):
        net(A, torch.ones(A.shape[0]), 0.0)
    trainer = Trainer(max_steps=1, logger=False, enable_checkpointing=False)
    with pytest.raises(uv.InputError, match=r"limit of 2 GB.*crops"):
        trainer.fit(VAMPModule(net, A=A), [torch.ones(1, A.shape[1])])

    Image.new("L", (1200, 1200)).save(tmp_path / "large.png")
    options = [f"data.folder={tmp_path}", f"output_dir={tmp_path / 'run'}"]
    assert "evaluation.image_side" in refusal("evaluate", "ckpt=images", *options)


def test_a_nested_key_reaches_the_task_that_a_checkpoint_brings(tmp_path):
    options = ["data.instruments.blur=-1", f"output_dir={tmp_path}"]
    assert "must be at least 0" in refusal("train", "ckpt=images", *options)
