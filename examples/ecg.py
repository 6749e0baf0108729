"""Medical sensors: PyWavelets' recorded ECG, from 30% as many sums with random signs."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pywt

from unfolded_vamp import Wavelet, recover

SIZE = int(sys.argv[1]) if sys.argv[1:] else 1024  # samples
random = np.random.default_rng(0)
truth = pywt.data.ecg()[:SIZE].astype(float)
A = random.choice([-1.0, 1.0], size=(int(0.3 * SIZE), SIZE))
y = (A @ truth).round()

result = recover(A, y, basis=Wavelet((SIZE,), "db4"))

band = 2 * np.sqrt(result.variance)
figure, axes = plt.subplots(figsize=(10, 3), layout="constrained")
axes.plot(truth, color="black", linewidth=0.7, label="recorded")
axes.plot(result.x, linewidth=1, label="recovered")
axes.fill_between(range(SIZE), result.x - band, result.x + band, alpha=0.3, label="± 2 deviations")
axes.set(xlabel="sample", ylabel="amplitude")
axes.legend()
figure.savefig("ecg.png")
print(f"relative error {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.2f}")
print(f"{np.mean(abs(result.x - truth) < band):.0%} of the samples lie within the band")
