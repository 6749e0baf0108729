"""The noise of many signals on one support, from their covariance (M-SBL; Wipf and Rao, 2007).

The covariance of y is C = σn² I + A diag(γ) Aᴴ. It has M (M + 1) / 2 entries, so it shows the noise
even where more entries are active than there are measurements, and no single y leaves a residual.
"""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import half_dimension, power

# Between prunings. The first fit is the longest: weak entries show only once the noise is down.
_STEPS = (100, 20, 20, 20)
_LEAST_NOISE = 1e-12  # of the power of y, which keeps C invertible


def noise_from_covariance(A: Tensor, y: Tensor) -> float:
    """For A (M, N) and signals y (S, M), by maximum likelihood on the entries that matter."""
    M, N = A.shape
    sample = y.mT @ y.conj() / len(y)
    level = float(power(y).mean())
    identity = torch.eye(M, dtype=A.dtype, device=A.device)
    noise_var = level / 2
    A = A / power(A).sum(0).sqrt().clamp_min(1e-300)
    variances = A.real.new_full((N,), M * level / 2 / N)
    for steps in _STEPS:
        for _ in range(steps):
            inverse = torch.linalg.inv(noise_var * identity + (A * variances) @ A.mH)
            whitened = inverse @ A
            expected = (A.conj() * whitened).sum(0).real.clamp_min(1e-300)
            found = (whitened.conj() * (sample @ whitened)).sum(0).real
            left = (1 - variances * expected).clamp_min(_LEAST_NOISE)
            variances = variances * found / expected
            ratio = (inverse @ sample @ inverse).trace().real / inverse.trace().real
            noise_var = max(noise_var * float(ratio), _LEAST_NOISE * level)
        # Spare entries would mimic the noise. One stays if it gains more than naming it costs.
        excess = (found / expected / left).clamp_min(1)
        gain = half_dimension(y) * len(y) * (excess - 1 - excess.log())
        kept = gain > math.log(N) + math.log(len(y)) / 2
        A, variances = A[:, kept], variances[kept]
    return noise_var
