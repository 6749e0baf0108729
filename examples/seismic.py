"""Geophysics: the reflectors under a seismic line, from traces blurred by a Ricker wavelet."""

import sys

import matplotlib.pyplot as plt
import numpy as np

from unfolded_vamp import recover

SIZE = int(sys.argv[1]) if sys.argv[1:] else 60  # traces
random = np.random.default_rng(0)
time = 0.004 * np.arange(150)  # seconds
phase = np.pi * 25 * (time[:, None] - time)  # a peak frequency of 25 Hz
A = (1 - 2 * phase**2) * np.exp(-(phase**2))

offset = np.linspace(0, 1, SIZE)
wedge = 88 - 18 * offset  # thins to 16 ms, under half of the wavelet's period
depths = [25 + 8 * np.sin(4 * offset), 55 + 11 * offset, wedge, 125 - 15 * offset**2]
truth = np.zeros((SIZE, len(time)))
for depth, strength in zip(depths, [0.6, -1.0, 0.8, -0.5], strict=True):
    truth[np.arange(SIZE), depth.round().astype(int)] = strength
traces = truth @ A.T + 0.05 * random.normal(size=truth.shape)

result = recover(A, traces)

panels = {"reflectors": truth, "recorded traces": traces, "recovered": result.x}
figure, row = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
for axes, (name, panel) in zip(row, panels.items(), strict=True):
    axes.pcolormesh(np.arange(SIZE), time, panel.T, cmap="RdBu", vmin=-1, vmax=1)
    axes.set(title=name, xlabel="trace")
row[0].set(ylabel="time in s", ylim=(time[-1], 0))
figure.savefig("seismic.png")
print(f"relative error {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.2f}")
