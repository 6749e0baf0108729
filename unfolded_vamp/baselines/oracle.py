"""The oracle, which is told where x is not zero. No method that must find that out can beat it."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.tensors import widened


def oracle_estimate(A: Tensor, y: Tensor, noise_var: float, x: Tensor, variance: float) -> Tensor:
    """The linear estimate on the support of x (K, S, N), for amplitudes of the given variance."""
    A = widened(A)
    y = widened(y)
    estimate = torch.zeros_like(x)
    for k, s in np.ndindex(*x.shape[:2]):
        support = x[k, s] != 0
        U, singular, Vh = torch.linalg.svd(A[k][:, support], full_matrices=False)
        gain = singular / (singular.square() + noise_var / variance).clamp_min(1e-300)
        estimate[k, s, support] = (Vh.mH @ (gain * (U.mH @ y[k, s]))).to(x.dtype)
    return estimate
