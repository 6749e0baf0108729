"""MIMO detectors to compare with, on the real form. Each gives the index of each level."""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_VARIANCE = 5e-7  # as in Céspedes et al.
_LEAST_PRECISION = 1e-9  # of a cavity, which rounding could turn negative
_LEAST_NOISE = 1e-9  # of a column's energy, which keeps a singular channel invertible


class RealForm(NamedTuple):
    """y = H x + n for a batch of channels, where each entry of x is one of `levels`."""

    H: Tensor  # (B, M, N)
    y: Tensor  # (B, M)
    noise_var: float
    levels: Tensor

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """Hᵀ H / σn² and Hᵀ y / σn²."""
        gram = self.H.mT @ self.H
        noise_var = max(self.noise_var, _LEAST_NOISE * float(gram.diagonal(0, 1, 2).mean()))
        return gram / noise_var, (self.y[:, None] @ self.H)[:, 0] / noise_var


def expectation_propagation(problem: RealForm, damping: float, iterations: int = 10) -> Tensor:
    """Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014. One iteration is unbiased LMMSE."""
    gram, matched = problem.normal_equations()
    levels = problem.levels[:, None, None]
    identity = torch.eye(gram.shape[-1]).to(gram)
    natural = torch.zeros_like(matched)
    precision = natural + 1 / levels.square().mean()
    for _ in range(iterations):
        factor = torch.linalg.cholesky_ex(gram + precision.diag_embed()).L
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        variance = root.square().sum(1)
        mean = (root.mT @ (root @ (matched + natural)[..., None]))[..., 0]
        cavity_precision = (1 / variance - precision).clamp_min(_LEAST_PRECISION)
        cavity_natural = mean / variance - natural

        logits = levels * cavity_natural - levels.square() / 2 * cavity_precision
        weights = logits.softmax(0)
        mean = (weights * levels).sum(0)
        variance = (weights * (levels - mean).square()).sum(0).clamp_min(_LEAST_VARIANCE)
        # An entry whose precision would turn negative keeps its message.
        step = damping * (1 / variance > cavity_precision).to(mean)
        natural = natural.lerp(mean / variance - cavity_natural, step)
        precision = precision.lerp(1 / variance - cavity_precision, step)
    return logits.argmax(0)


def lmmse(problem: RealForm) -> Tensor:
    return expectation_propagation(problem, 1.0, iterations=1)


def k_best(problem: RealForm, K: int = 256) -> Tensor:
    """Breadth-first tree search (Guo and Nilsson, 2006), with MMSE regularisation and sorting."""
    gram, matched = problem.normal_equations()
    levels = problem.levels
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
    decided = []
    for parents, picks in reversed(history):
        decided.append(picks.gather(1, path))
        path = parents.gather(1, path)
    return torch.empty_like(order).scatter_(1, order, torch.cat(decided, 1))
