"""Activity detection: which of 200 devices have sent, from 20 pilot symbols at 8 antennas."""

import sys

import matplotlib.pyplot as plt
import torch

from unfolded_vamp import BernoulliGaussian, load_pretrained
from unfolded_vamp.experiments.baselines import sbl

SIZE = int(sys.argv[1]) if sys.argv[1:] else 100  # slots
torch.manual_seed(0)
A = torch.randn(20, 200, dtype=torch.cfloat)  # each device has its own pilot sequence
fading = 1e-10 * torch.empty(200).uniform_(0.3, 1) ** -3.76  # which the base station knows
noise_var = 3e-10

is_active = torch.rand(SIZE, 200) < 0.06
x = torch.randn(SIZE, 8, 200, dtype=torch.cfloat) * (fading * is_active[:, None]).sqrt()
y = x @ A.T + noise_var**0.5 * torch.randn(SIZE, 8, 20, dtype=torch.cfloat)

network = load_pretrained()
told = network.with_prior(BernoulliGaussian(0.06, fading))
with torch.no_grad():
    scores = {
        "network, told the fading": told(A, y, noise_var, joint=True).support_probability[:, 0],
        "network": network(A, y, noise_var, joint=True).support_probability[:, 0],
    }
by_sbl = sbl.estimate(A[None], y.flatten(0, 1)[None], noise_var, snapshots=8).view(x.shape)
scores["SBL, told the fading"] = by_sbl.abs().square().mean(1) / fading

figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for name, score in scores.items():
    hits = is_active.flatten()[score.flatten().argsort(descending=True)]
    missed = 1 - hits.cumsum(0) / hits.sum()
    false_alarms = (~hits).cumsum(0) / (~hits).sum()
    axes.loglog(false_alarms, missed, label=name)
    print(f"{name}: {missed[false_alarms <= 0.01].min():.1%} missed, at 1% false alarms")
axes.set(xlabel="false alarms", ylabel="missed detections", xlim=(1e-4, 1), ylim=(1e-3, 1))
axes.legend()
figure.savefig("activity.png")
