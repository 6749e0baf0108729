"""A breadth-first search over symbol vectors, which Gaussian beliefs about the entries guide.

For B vectors of N entries u, with G = Aᴴ A / σn² and m = Aᴴ y / σn², the log posterior is

    h (2 Re uᴴ m − uᴴ G u) + Σ ln p(u_j) + const,    h = ½, or 1 for a complex u.    (1)

The search decides one entry after another. An entry that is still open is Gaussian, with a belief
(λ_j, Λ_j) in place of its prior. Before any decision, u then has

    the covariance C = (G + diag Λ)⁻¹ and the mean C (m + λ).    (2)

Deciding entry j conditions that Gaussian, and swaps its belief for its prior. A path's log weight
grows by

    −h |u_j − mean_j|² / C_jj + ln p(u_j) − h (2 Re λ_j* u_j − Λ_j |u_j|²).    (3)

A whole path has the weight (1) whatever the beliefs are. They only rank the partial paths. With the
prior's own moments as beliefs, this is K-best search (Guo and Nilsson, 2006), regularised as for
MMSE and free of bias. kernel.py is the compiled copy of this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import half_dimension, power

LEAST_SHARE = 1e-30  # of a bit's probability, which holds each LLR within ±69
LEAST_PRECISION = 1e-12
# The two parts of a symbol often have equal precisions. Rounding must not decide between them.
TIE_BREAK = 1e-6


class Normal(NamedTuple):
    """The terms of (1), for each vector."""

    gram: Tensor  # G (B, N, N)
    matched: Tensor  # m (B, N)
    energy: Tensor  # ‖y‖² / σn² (B,)


class Found(NamedTuple):
    """What a search has found, for each vector.

    Attributes:
        llrs: the posterior LLRs (B, N, bits, 3) by the final paths, by the paths at the entry's own
            decision, and by the linear estimate alone.
        precision: what y says of each entry under the others' beliefs (B, N).
        place: each entry's place in the order of decisions (B, N).
        summary: (B, 3). The logarithm of the weight that survived; the paths' mean of
            h ‖y − A u‖² / σn²; and the best path's share of their weight.
        best: the best path (B, N).
    """

    llrs: Tensor
    precision: Tensor
    place: Tensor
    summary: Tensor
    best: Tensor


def log_gaussian(natural: Tensor, precision: Tensor, levels: Tensor) -> Tensor:
    """h (2 Re λ* u − Λ |u|²) for each level u, along a new last axis."""
    linear = (natural.conj()[..., None] * levels).real
    return half_dimension(levels) * (2 * linear - precision[..., None] * power(levels))


class Tree:
    """The order of the decisions, and the Gaussian (2) in that order.

    Args:
        belief: (B, N), about the entries that are still open.
        log_prior: of each entry's levels (B, N, L).
        labels: the bits of each level (L, bits).
    """

    def __init__(
        self, normal: Normal, belief: Belief, log_prior: Tensor, levels: Tensor, labels: Tensor
    ) -> None:
        self.normal = normal
        self.log_prior = log_prior
        self.levels = levels
        self.labels = labels
        self.h = half_dimension(levels)
        factor = torch.linalg.cholesky_ex(normal.gram + belief.precision.diag_embed()).L
        identity = torch.eye(factor.shape[-1]).to(factor)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        covariance = root.mH @ root
        mean = (covariance @ (normal.matched + belief.natural)[..., None])[..., 0]
        variance = covariance.diagonal(0, 1, 2).real
        self.precision = (1 / variance - belief.precision).clamp_min(LEAST_PRECISION)
        self.linear = log_prior + log_gaussian(
            mean / variance - belief.natural, self.precision, levels
        )

        self.rows = torch.arange(len(mean), device=mean.device)[:, None]
        self.order = order = _decision_order(covariance.detach(), belief.precision.detach())
        ordered = covariance[self.rows[..., None], order[..., None], order[:, None]]
        self.factor = torch.linalg.cholesky_ex(ordered).L
        self.mean = mean[self.rows, order]
        swap = log_prior - log_gaussian(belief.natural, belief.precision, levels)
        self.swap = swap[self.rows, order]

    def decision_loss(self, sent: Tensor) -> Tensor:
        """The cross-entropy (B, N) of each decision, if the earlier ones were right.

        Args:
            sent: the index of each entry's true level.
        """
        sent = sent[self.rows, self.order]
        true = self.levels[sent]
        offsets = (true - self.mean)[..., None]
        innovations = torch.linalg.solve_triangular(self.factor, offsets, upper=False)
        deviations = self.factor.diagonal(0, 1, 2).real[..., None]
        distances = power(innovations + (self.levels - true[..., None]) / deviations)
        return F.cross_entropy((self.swap - self.h * distances).mT, sent, reduction="none")

    def search(self, paths: int) -> Found:
        """With 0 paths, the linear estimate alone decides."""
        place = self.order.argsort()
        linear = self.linear.softmax(-1)
        if paths:
            ordered, weights, marginals, survived = self._survivors(paths)
            u = ordered.gather(2, place[:, None].expand_as(ordered))
            marginals = marginals[self.rows, place]
        else:
            u = self.levels[self.linear.argmax(-1)][:, None]
            weights, marginals, survived = (
                linear.new_ones(len(u), 1),
                linear,
                linear.new_zeros(len(u)),
            )

        # Each path's conditional distribution of each entry gives every bit a counter-hypothesis.
        gram, matched, energy = self.normal
        slope = matched[:, None] - u @ gram.mT
        own = gram.diagonal(0, 1, 2).real[:, None]
        logits = self.log_prior[:, None] + log_gaussian(slope + own * u, own, self.levels)
        listed = (weights[..., None, None] * logits.softmax(-1)).sum(1)
        squared_residuals = energy[:, None] - (u.conj() * (matched[:, None] + slope)).real.sum(-1)

        top, best = weights.max(1)
        summary = torch.stack([survived, self.h * (weights * squared_residuals).sum(1), top], 1)
        shares = torch.stack([listed, marginals, linear], -2)
        ones, zeros = shares @ self.labels, shares @ (1 - self.labels)
        llrs = ((ones + LEAST_SHARE) / (zeros + LEAST_SHARE)).log().mT
        return Found(llrs, self.precision, place, summary, u[self.rows[:, 0], best])

    def _survivors(self, paths: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The paths (B, K, N) and their shares; each decision's marginal; ln of what survived."""
        count = len(self.levels)
        means = self.mean[:, None]  # of each path. A decided entry holds its level
        weights = self.precision.new_zeros(len(means), 1)
        survived = weights[:, 0]
        marginals = []
        for k in range(means.shape[-1]):
            deviation = self.factor[:, k, k, None, None].real
            innovations = (self.levels - means[..., k, None]) / deviation
            children = weights[..., None] + self.swap[:, None, k] - self.h * power(innovations)
            children = children.flatten(1).log_softmax(1)
            marginals.append(children.exp().view(len(means), -1, count).sum(1))
            weights, kept = children.topk(min(paths, children.shape[1]), sorted=False)
            survived = survived + weights.logsumexp(1)
            steps = innovations.flatten(1).gather(1, kept)[..., None]
            means = means[self.rows, kept // count] + steps * self.factor[:, None, :, k]
        return means, weights.softmax(1), torch.stack(marginals, 1), survived


def _decision_order(covariance: Tensor, precision: Tensor) -> Tensor:
    """Next comes the entry of which y says most, given those that are decided."""
    B, N = precision.shape
    rows = torch.arange(B, device=precision.device)
    favour = 1 + TIE_BREAK * torch.arange(N, 0, -1).to(precision)
    variance = covariance.diagonal(0, 1, 2).real
    factor = torch.zeros_like(covariance)
    order = torch.zeros_like(precision, dtype=torch.long)
    is_decided = torch.zeros_like(precision, dtype=torch.bool)
    for k in range(N):
        known = (1 / variance - precision).clamp_min(LEAST_PRECISION) * favour
        order[:, k] = entry = known.masked_fill(is_decided, -1).argmax(1)
        is_decided[rows, entry] = True
        earlier = (factor[..., :k] @ factor[rows, entry, :k, None].conj())[..., 0]
        factor[..., k] = (covariance[rows, :, entry] - earlier) / variance[rows, entry, None].sqrt()
        variance = variance - power(factor[..., k])
    return order
