"""What Lightning's users expect of any module."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch import callbacks
from torch.utils.data import DataLoader

import unfolded_vamp as uv
from unfolded_vamp.training import VAMPModule

pytestmark = pytest.mark.filterwarnings("ignore")


def fitted(folder, validations=(1,), loss=None, **options):
    torch.manual_seed(0)
    x = torch.randn(32, 12) * (torch.rand(32, 12).argsort() < 2)
    network = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.2), 2)
    module = VAMPModule(network, torch.randn(8, 12), noise_var=0.01, loss=loss)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(accelerator="cpu", max_epochs=2, default_root_dir=folder, **quiet, **options)
    trainer.fit(module, DataLoader(x, 8), [DataLoader(size * x, 16) for size in validations])
    return trainer


def test_accumulated_batches_have_their_own_noise(tmp_path):
    noises = []

    def loss(estimate, batch):
        noises.append((batch["y"] - batch["x"] @ batch["A"].T).flatten())
        return (estimate.mean - batch["x"]).square().mean()

    fitted(tmp_path, loss=loss, accumulate_grad_batches=2, limit_val_batches=0)
    assert len(noises) == 8 and torch.corrcoef(torch.stack(noises)).triu(1).abs().max() < 0.5


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="an older Lightning")
def test_both_loaders_give_the_averaged_weights(tmp_path):
    path = fitted(
        tmp_path, callbacks=[callbacks.WeightAveraging()]
    ).checkpoint_callback.best_model_path
    stored = torch.load(path)
    averaged, trained = (
        stored[key]["network.layers.0.shift"] for key in ("state_dict", "current_model_state")
    )
    module = VAMPModule.load_from_checkpoint(path, strict=False)
    assert module.network.layers[0].shift.equal(averaged) and not averaged.equal(trained)
    torch.testing.assert_close(uv.load_checkpoint(path).d, module.network.d)


def test_each_validation_loader_has_its_own_scores(tmp_path):
    both = fitted(tmp_path, (1, 0.01)).callback_metrics
    assert both["validation/nmse"] == fitted(tmp_path).callback_metrics["validation/nmse"]
    assert both["validation/nmse/dataloader_idx_1"] > 10 * both["validation/nmse"]
