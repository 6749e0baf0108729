"""`VAMPModule` and `ProblemDataModule` in a user's own Trainer."""

import runpy

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import DATA, ROOT, flat
from unfolded_vamp import BernoulliGaussian, InputError, UnfoldedVAMP, load_checkpoint, recover
from unfolded_vamp.training import ProblemDataModule, VAMPModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
A, _, X, *_ = flat(200, N=30, M=15, s=2)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer(**options):
    return Trainer(
        accelerator="cpu", enable_progress_bar=False, enable_model_summary=False, **options
    )


def poor_network():
    return UnfoldedVAMP(BernoulliGaussian(0.07), 3, d=0.1, e=3)


@pytest.mark.parametrize(
    "given", [{"A": A, "signals": X, "snr_db": 30}, {"N": 30, "M": 15, "s": 2}]
)
def test_fit_validate_test_predict_and_load(given):
    module = VAMPModule(poor_network(), lr=0.3)
    data = ProblemDataModule(**given, batch_size=16, steps_per_epoch=10, held_out=30)
    own = trainer(max_steps=30, callbacks=[EarlyStopping("validation/nmse")])
    (before,) = own.validate(module, data, verbose=False)
    own.fit(module, data)
    (after,) = own.validate(module, data, verbose=False)
    assert after["validation/nmse"] < 0.8 * before["validation/nmse"]
    assert torch.cat([each.mean for each in own.predict(module, data)]).shape == (30, 30)

    path = own.checkpoint_callback.best_model_path
    again = VAMPModule.load_from_checkpoint(path)
    assert again.settings.lr == 0.3 and torch.equal(again.network.e, module.network.e)
    assert own.test(again, data, verbose=False) == own.test(module, data, verbose=False)
    torch.testing.assert_close(load_checkpoint(path).d, module.network.d)


def test_a_users_own_loader_of_signals():
    loader = DataLoader(TensorDataset(X.view(-1, 5, 6), torch.zeros(200)), batch_size=20)
    module = VAMPModule(poor_network(), A=A, snr_db=30, lr=0.3)
    own = trainer(max_epochs=3, logger=False, enable_checkpointing=False, precision="bf16-mixed")
    (before,) = own.test(module, loader, verbose=False)
    own.fit(module, loader, loader)
    assert own.test(module, loader, verbose=False)[0]["test/nmse"] < 0.8 * before["test/nmse"]
    with pytest.warns(RuntimeWarning, match="another matrix"):
        recover(A.flip(0), X[:2] @ A.T, model=module.network)

    assert len(ProblemDataModule(A=A, signals=loader).examples) == 140
    with pytest.raises(InputError, match="A=A"):
        trainer(max_steps=1).fit(VAMPModule(poor_network()), loader)


def test_the_defaults_are_the_papers_and_old_checkpoints_load():
    assert ProblemDataModule().source.is_papers
    module = VAMPModule.load_from_checkpoint(DATA / "format1.ckpt", lr=0.01)
    torch.testing.assert_close(module.network.e, load_checkpoint(DATA / "format1.ckpt").e)
    with pytest.raises(InputError, match="Did you mean snr_db"):
        ProblemDataModule(snr=3)


def test_the_example_script():
    script = ROOT / "examples/train_without_hydra.py"
    assert len(script.read_text().splitlines()) < 30
    done = runpy.run_path(str(script))
    assert (done["result"].x - done["x"]).norm() < 0.15 * done["x"].norm()
