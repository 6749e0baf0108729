"""MRI: a phantom from 17% of its k-space, beside the zero-filled transform and FISTA."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pylops
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

from unfolded_vamp import MaskedFourier, Wavelet, recover

SIZE = int(sys.argv[1]) if sys.argv[1:] else 128  # pixels per side
random = np.random.default_rng(0)
truth = transform.resize(data.shepp_logan_phantom(), (SIZE, SIZE)).ravel()
radius = np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2) / SIZE
A = MaskedFourier(random.random((SIZE, SIZE)) < 0.0135 / (radius**2 + 0.003), centered=True)
y = A @ truth + 0.003 * (random.normal(size=A.shape[0]) + 1j * random.normal(size=A.shape[0]))

basis = Wavelet((SIZE, SIZE), "db2")
result = recover(A, y, basis=basis)

both = A @ basis
products = (lambda c: both.forward(c).numpy(), lambda r: both.adjoint(r).numpy())
B = pylops.aslinearoperator(LinearOperator(A.shape, *products, dtype=complex))
runs = [pylops.optimization.sparsity.fista(B, y, niter=300, eps=w, alpha=1) for w in (0.003, 0.01)]
fista = min((basis @ run[0] for run in runs), key=lambda x: np.linalg.norm(x - truth))

images = {"truth": truth, "zero-filled": A.adjoint(y).numpy(), "FISTA": fista, "ours": result.x}
figure, row = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
for axes, (name, x) in zip(row, images.items(), strict=True):
    error = np.mean((abs(x) - truth) ** 2)
    axes.imshow(abs(x).reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=0.6)
    axes.set(title=f"{name}, {-10 * np.log10(error):.1f} dB" if error else name)
    axes.set_axis_off()
figure.savefig("mri.png")
print(f"{A.shape[0] / A.shape[1]:.0%} of k-space; converged: {result.converged}")
