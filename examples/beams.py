"""Channel estimation: 64 antennas behind phase shifters and 24 pilots, with the network."""

import sys

import matplotlib.pyplot as plt
import torch

from unfolded_vamp import load_pretrained
from unfolded_vamp.experiments.baselines import omp, sbl

SIZE = int(sys.argv[1]) if sys.argv[1:] else 100  # channels at each SNR
torch.manual_seed(0)
antennas = torch.arange(64)
pilots = torch.randn(24, 64, dtype=torch.cfloat).sgn()


def steering(sines: torch.Tensor) -> torch.Tensor:
    return torch.exp(1j * torch.pi * sines[..., None] * antennas)


# Three paths from any direction. The network looks for them on a grid of 192 beams.
paths = steering(2 * torch.rand(SIZE, 3) - 1)
channels = (torch.randn(SIZE, 3, 1, dtype=torch.cfloat) * paths).sum(1)
beams = steering(torch.arange(192) / 96 - 1).T
network = load_pretrained()
network.basis = beams

snrs_db = [0, 5, 10, 15, 20, 25]
errors: dict[str, list[float]] = {"network": [], "SBL": [], "OMP": []}
for snr_db in snrs_db:
    clean = channels @ pilots.T
    noise_var = clean.var().item() / 10 ** (snr_db / 10)
    y = clean + noise_var**0.5 * torch.randn_like(clean)
    with torch.no_grad():
        estimates = {"network": network(pilots, y, noise_var).mean}
    for name, baseline in (("SBL", sbl), ("OMP", omp)):
        estimates[name] = baseline.estimate((pilots @ beams)[None], y[None], noise_var)[0] @ beams.T
    for name, estimate in estimates.items():
        errors[name].append(20 * ((estimate - channels).norm() / channels.norm()).log10().item())

figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for name, curve in errors.items():
    axes.plot(snrs_db, curve, "o-", label=name)
    print(f"{name}: {curve[-2]:.1f} dB at an SNR of {snrs_db[-2]} dB")
axes.set(xlabel="SNR in dB", ylabel="relative error of the channel in dB")
axes.legend()
figure.savefig("beams.png")
