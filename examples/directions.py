"""Antenna arrays: the directions of three sources, two of them within one beam width."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from unfolded_vamp import recover

SIZE = int(sys.argv[1]) if sys.argv[1:] else 20  # snapshots
random = np.random.default_rng(0)
angles = np.arange(-60, 61)  # degrees
antennas = np.arange(16)  # half a wavelength apart
A = np.exp(1j * np.pi * np.outer(antennas, np.sin(np.radians(angles))))


def gaussian(*shape: int) -> np.ndarray:
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


sources = np.isin(angles, [-31, 8, 12])
truth = gaussian(SIZE, len(angles)) * sources
y = truth @ A.T + 0.1 * gaussian(SIZE, len(antennas))

result = recover(A, y, joint=True)  # the sources stay put, so the snapshots share one support

powers = {"beamformer": y @ A.conj() / len(antennas), "recovered": result.x}
figure, axes = plt.subplots(figsize=(10, 3), layout="constrained")
axes.vlines(angles[sources], -40, 5, color="black", linestyle=":", label="sources")
for name, x in powers.items():
    axes.plot(angles, 10 * np.log10(np.mean(abs(x) ** 2, 0) + 1e-4), label=name)
axes.set(xlabel="angle in degrees", ylabel="power in dB")
axes.legend()
figure.savefig("directions.png")
print("sources at", angles[result.support_probability.mean(0) > 0.5])
