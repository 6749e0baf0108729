"""Detection by breadth-first tree search (Guo and Nilsson, 2006)."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.baselines.detection import decided, levels_of, normal_equations


def k_best(A: Tensor, y: Tensor, noise_var: float, symbols: Any, K: int = 256) -> Tensor:
    """The decided `symbols`, from K paths, with MMSE regularisation and sorting."""
    gram, matched = normal_equations(A, y, noise_var)
    levels = exact_levels = levels_of(symbols, gram)
    B, N = matched.shape
    gram = gram + torch.eye(N).to(gram) / levels.square().mean()
    # The search starts from the last entry, which should be the one with the least error.
    errors = torch.cholesky_inverse(torch.linalg.cholesky(gram)).diagonal(0, 1, 2)
    order = errors.argsort(descending=True)
    rows = torch.arange(B, device=gram.device)[:, None]
    L = torch.linalg.cholesky(gram[rows[..., None], order[..., None], order[:, None]])
    target = torch.linalg.solve_triangular(L, matched[rows, order, None], upper=False)
    R, levels = L.mT.float(), levels.float()
    residuals = target.mT.float()  # for each surviving path, of the rows that are still open
    costs = residuals.new_zeros(B, 1)
    history = []
    for k in reversed(range(N)):
        costs = (
            costs[..., None] + (residuals[..., k, None] - R[:, k, k, None, None] * levels).square()
        )
        costs, kept = costs.flatten(1).topk(min(K, costs[0].numel()), largest=False, sorted=False)
        parents, picks = kept // len(levels), kept % len(levels)
        residuals = residuals[rows, parents, :k].baddbmm_(
            levels[picks, None], R[:, None, :k, k], alpha=-1
        )
        history.append((parents, picks))
    path = costs.argmin(1, keepdim=True)
    picked = []
    for parents, picks in reversed(history):
        picked.append(picks.gather(1, path))
        path = parents.gather(1, path)
    indices = torch.empty_like(order).scatter_(1, order, torch.cat(picked, 1))
    return decided(exact_levels[indices], y)
