"""From tensors to scikit-learn's solvers, which take one matrix with columns of unit norm."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from A (M, N) and y (S, M) to x (S, N)


def normalised(solver: Solver, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    return solver(A / norms, y) / norms


def for_each_matrix(solver: Solver, A: Tensor, y: Tensor) -> Tensor:
    """In double precision."""
    pairs = zip(A.cpu().double().numpy(), y.cpu().double().numpy(), strict=True)
    return torch.from_numpy(np.stack([normalised(solver, *pair) for pair in pairs])).to(y)
