"""Dictionaries as batches, own losses, measurement splitting, and a trained A."""

import warnings

import numpy as np
import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import unfolded_vamp as uv
from tests.helpers import QUICK, TINY, command, flat, refusal, rows
from unfolded_vamp.operators import matrix_free
from unfolded_vamp.training import ProblemDataModule, VAMPModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
A, Y, X, NOISE, PRIOR = flat(64, N=40, M=24, s=2)
A, Y, X = A.float(), Y.float(), X.float()
EACH = torch.stack([A.roll(k, 1) for k in range(64)])
MASKS = [uv.SubsampledDCT(40, np.random.default_rng(M).permutation(40)[:M]) for M in (24, 28, 22)]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer(steps=20):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(max_steps=steps, logger=False, enable_checkpointing=False, **quiet)


def poor_network():
    return uv.UnfoldedVAMP(PRIOR, 3, d=0.1, e=3)


def loader(batch):
    return DataLoader([batch], batch_size=None)


def score(module, batch=None):
    batch = batch or {"x": X, "y": Y, "A": A, "noise_var": NOISE}
    return trainer().test(module, loader(batch), verbose=False)[0]


def absolute_error(estimate, batch, factor=1.0):
    return factor * (estimate.mean - batch["x"]).abs().mean()


@pytest.mark.parametrize(
    ("batch", "given"),
    [
        ({"x": X, "y": Y}, {"A": A}),
        ({"x": X.view(-1, 5, 8), "noise_var": torch.full((64,), NOISE)}, {"A": A}),
        ({"x": X, "A": EACH}, {"snr_db": 30}),
        ({"x": X[:24].view(3, 8, 40), "A": MASKS}, {}),
        ({"x": X[:3], "y": [B.forward(x) for B, x in zip(MASKS, X, strict=False)], "A": MASKS},
         {"noise_var": NOISE}),
        ({"x": X}, {"A": A, "loss": absolute_error}),
        ({"y": Y}, {"A": A, "noise_var": NOISE, "loss": "splitting"}),
        ({"x": X[:24].view(3, 8, 40), "A": MASKS}, {"loss": "splitting"}),
    ],
)  # fmt: skip
def test_a_dictionary_trains(batch, given):
    module = VAMPModule(poor_network(), lr=0.5, **given)
    before = score(module)["test/nmse"]
    own = trainer()
    own.fit(module, DataLoader([batch] * 20, batch_size=None), loader(batch))
    assert score(module)["test/nmse"] < 0.7 * before
    assert ("validation/loss" in own.callback_metrics) == ("loss" in given)
    assert ("validation/nmse" in own.callback_metrics) == ("x" in batch)


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_measured_pairs_are_used_as_they_are():
    net = poor_network()
    y = torch.einsum("bmn,bn->bm", EACH, X) + 0.1
    examples = [{"x": X[k], "y": y[k], "A": EACH[k], "noise_var": 0.01} for k in range(64)]
    errors = (net(EACH, y[:, None], 0.01).mean[:, 0] - X).square().sum(1) / X.square().sum(1)
    found = trainer().test(VAMPModule(net), DataLoader(examples, 24), verbose=False)[0]
    assert found["test/nmse"] == pytest.approx(errors.mean().item() / 40, rel=1e-4)
    assert found["test/nmse_db"] == pytest.approx(10 * errors.mean().log10().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("batch", "loss", "message"),
    [
        ({"x": X, "Y": Y}, None, "Did you mean 'y'"),
        ({"A": A}, None, "needs signals"),
        ({"y": Y, "noise_var": 0.1}, None, "no true x"),
        ({"y": Y}, "splitting", "noise .* is not known"),
        ({"x": X, "y": Y.T}, None, r"y must be \(signals, 24\)"),
        ({"x": X, "y": Y[:5]}, None, "one y for each x"),
        ({"x": X, "A": EACH[:5]}, None, r"x must be \(5, 40\)"),
        ({"x": X, "noise_var": torch.ones(24)}, None, "one for each of 64"),
        ({"x": X, "y": Y * np.nan}, None, r"y\[0, 0\] is nan"),
        ({"x": X, "A": A * np.nan}, None, r"A\[0, 0\] is nan"),
        ({"x": X, "noise_var": np.nan}, None, "finite"),
        ({"x": X}, lambda estimate, batch: estimate.mean, r"scalar .* shape \(64, 40\)"),
        ({"x": X}, lambda estimate, batch: 1.0, "scalar .* a float"),
        ({"x": X}, lambda estimate, batch: batch["x"].sum(), "no gradient"),
        ({"x": X}, lambda estimate, batch: (-estimate.variance).sqrt().sum(), "loss is nan"),
        ({"x": X}, "spliting", "loss must be"),
    ],
)
def test_a_bad_batch_or_loss_is_named(batch, loss, message):
    with pytest.raises(uv.InputError, match=message):
        trainer().fit(VAMPModule(poor_network(), A, loss=loss), loader(batch))


@pytest.mark.parametrize(("second", "count"), [(Y, 1), (torch.zeros(64), 0)])
def test_a_tuple_with_measurements_is_warned_of_once(second, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(3).fit(VAMPModule(poor_network(), A), DataLoader(TensorDataset(X, second), 24))
    assert sum("dictionary" in str(each.message) for each in caught) == count


def test_a_parameter_that_would_not_be_trained_is_warned_of():
    with pytest.warns(UserWarning, match="only the parameters of the module's own"):
        trainer(1).fit(VAMPModule(poor_network()), loader({"x": X, "A": nn.Parameter(A)}))
    with pytest.warns(UserWarning, match="only an nn.Parameter"):
        VAMPModule(poor_network(), A.clone().requires_grad_())


def test_splitting_says_when_it_cannot_work():
    net = uv.UnfoldedVAMP(uv.LearnedDenoiser(X, width=8), 2)
    with pytest.warns(UserWarning, match="null space"):
        trainer(1).fit(VAMPModule(net, A, noise_var=0.1, loss="splitting"), loader({"y": Y}))
    with pytest.raises(uv.InputError, match="additive noise"):
        VAMPModule(uv.UnfoldedVAMP(PRIOR, likelihood=uv.Outliers()), loss="splitting")


@pytest.mark.parametrize("data", ["loader", "problems", "data module"])
def test_a_matrix_is_trained_at_a_fixed_power_and_stored(data):
    start = nn.Parameter(1e3 * A[:8])
    signals = X * (torch.arange(40) < 10)  # so that the matrix has something to learn
    module = VAMPModule(poor_network(), None if data == "data module" else start, matrix_lr=0.3)
    problems = {
        "loader": DataLoader(signals, 16),
        "problems": ProblemDataModule(signals=signals, M=8, held_out=4),
        "data module": ProblemDataModule(start, signals, held_out=4),
    }[data]
    own = trainer(30)
    own.fit(module, problems)
    assert start.norm().item() == pytest.approx(1e3 * A[:8].norm().item(), rel=1e-4)
    assert (start - 1e3 * A[:8]).norm() > 0.2 * start.norm()
    own.save_checkpoint("own.ckpt")
    assert torch.equal(uv.load_checkpoint("own.ckpt").trained_matrix, start)
    again = VAMPModule.load_from_checkpoint("own.ckpt")
    assert isinstance(again.A, nn.Parameter) and torch.equal(again.A, start)


@pytest.mark.parametrize("measured", [False, True])
def test_a_large_operator_with_parameters_is_never_materialised(measured, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", 0)
    monkeypatch.setattr(matrix_free.MatrixFree, "to_dense", None)
    truth = torch.tensor([0.3, 1.0, 0.3])
    kernel = nn.Parameter(torch.tensor([0.5, 0.7, 0.5]))
    size = kernel.norm().item()
    batch = {"x": X[:8]} | ({"y": uv.Convolution(40, truth).forward(X[:8])} if measured else {})
    net = uv.UnfoldedVAMP(PRIOR, 2, d=1, e=1)
    own = trainer(15)
    own.fit(
        VAMPModule(net, uv.Convolution(40, kernel), noise_var=0.01, matrix_lr=0.3), loader(batch)
    )
    assert (kernel - torch.tensor([0.5, 0.7, 0.5])).norm() > 0.1
    assert (abs(kernel.norm().item() - size) > 1e-3) == measured  # only drawn y fixes the power

    own.save_checkpoint("own.ckpt")
    with pytest.raises(uv.InputError, match=r"Convolution.*pass it as A="):
        VAMPModule.load_from_checkpoint("own.ckpt")
    blank = uv.Convolution(40, nn.Parameter(torch.ones(3)))
    assert torch.equal(VAMPModule.load_from_checkpoint("own.ckpt", A=blank).A.kernel, kernel)
    data = ProblemDataModule(
        uv.SubsampledDCT(40, range(24)), batch_size=4, steps_per_epoch=2, held_out=8
    )
    trainer(2).fit(VAMPModule(net), data)
    assert net.trained_shape == (24, 40) and net.calibration is not None


def test_a_loss_and_a_learned_matrix_on_the_command_line(tmp_path):
    loss = "training.loss={_target_:tests.training.test_objective.absolute_error,factor:0}"
    command("train", *TINY, loss, "trainer.max_steps=2", "output_dir=still")
    d = uv.load_checkpoint("still/checkpoints/last.ckpt").d
    assert len(d.unique()) == 1  # since that loss has no slope
    assert "give training.loss again" in refusal("train", "resume=still", "trainer.max_steps=3")

    learn = ("training.learn_matrix=true", "training.loss=null", "training.matrix_lr=0.3")
    command("train", *TINY, *learn, "output_dir=whole")
    command("train", *TINY, *learn, "trainer.max_steps=8", "output_dir=run")
    command("train", "resume=run", "trainer.max_steps=12")
    matrix = np.load("run/matrix.npy")
    np.testing.assert_allclose(matrix, np.load("whole/matrix.npy"), atol=1e-4)
    assert np.square(matrix).sum() == pytest.approx(40, rel=1e-4)
    command("evaluate", "ckpt=run/network.json", *QUICK, "output_dir=again")
    assert rows(tmp_path / "again")["learned"]["nmse"] == rows(tmp_path / "run")["learned"]["nmse"]


def test_tensorboard_shows_decibels_and_the_learning_rate(tiny_run):
    events = EventAccumulator(str(tiny_run / "tensorboard")).Reload()
    plain, decibels = (events.Scalars(f"validation/{name}")[-1] for name in ("nmse", "nmse_db"))
    assert decibels.value == pytest.approx(10 * np.log10(40 * plain.value), abs=1e-3)
    rates = [each.value for each in events.Scalars("train/learning_rate")]
    assert rates[:3] == pytest.approx([0.001, 0.002, 0.003], rel=1e-3)
