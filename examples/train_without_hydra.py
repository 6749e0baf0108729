"""Train a denoiser on example signals with your own Trainer, and recover new signals with it."""

import torch
from lightning import Trainer

from unfolded_vamp import LearnedDenoiser, UnfoldedVAMP, recover, save_checkpoint
from unfolded_vamp.training import ProblemDataModule, VAMPModule

torch.manual_seed(0)
A = torch.randn(12, 32)
peaks = torch.exp(-((torch.arange(32) - 31 * torch.rand(2100, 1)) ** 2) / 4)
examples, x = peaks.split(2000)

data = ProblemDataModule(A=A, signals=examples, snr_db=40)
prior = LearnedDenoiser(data.examples, width=64)
net = UnfoldedVAMP(prior, layers=2, damping="oNLE", d=0.9, e=1, clipping="matched")
module = VAMPModule(net, decay_steps=200)
trainer = Trainer(max_steps=200, accelerator="cpu", default_root_dir="outputs")
trainer.fit(module, data)
trainer.test(module, data)
save_checkpoint(net, "outputs/peaks.ckpt")

result = recover(A, x @ A.T, model=net)
print("relative error:", ((result.x - x).square().sum() / x.square().sum()).item())
