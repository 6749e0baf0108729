"""clusters.py for one group, compiled by Numba.

As there, the clusters and the nodes of their trees lie side by side along the last axis. Each level
writes its "on" branch behind the "off" one, which stays in place. Places along that axis are
unsigned, or Numba would look for negative ones and the loops would not vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_vamp.core.jit import decay, inner, logarithm, squared
from unfolded_vamp.network.backends.kernel_types import Around, Array
from unfolded_vamp.network.clusters import LEAST_CLUSTERS, MARGIN, ROWS_PER_CLUSTER


class Tree(NamedTuple):
    """Room for the sums over all supports. Matrices fill only their upper triangle."""

    members: Array  # (clusters, n)
    weights: Array  # (clusters, n)
    gram: Array  # (n, n, nodes). Row k ends as the slopes of level k
    matched: Array  # (n, L, nodes). Row k ends as that level's means
    gains: Array  # (n, nodes)
    spreads: Array  # (n, nodes)
    mean: Array  # (n, L, nodes)
    step: Array  # (n, L, nodes)
    covariance: Array  # (n, n, nodes)
    support: Array  # (n, nodes)
    evidence: Array  # (2 nodes,)


@inner
def room_for(around: Around, L: int) -> Tree:
    (M, N), n, kind = around.columns.shape, around.clusters.shape[1], around.columns.dtype
    count = min(N, max(LEAST_CLUSTERS, M // ROWS_PER_CLUSTER))
    nodes = (count << (n - 1)) + 8  # rows of a length 2ᵏ would share their sets of the cache
    squares, rows = np.empty((2, n, n, nodes), kind), np.empty((3, n, L, nodes), kind)
    real = np.empty((3, n, nodes))
    return Tree(
        np.empty((count, n), np.int64), np.empty((count, n)), squares[0], rows[0], real[0],
        real[1], rows[1], rows[2], squares[1], real[2], np.empty(2 * nodes),
    )  # fmt: skip


@inner
def _without_own_beliefs(
    tree: Tree, columns: Array, q: Array, mean: Array, variance: Array
) -> None:
    """Woodbury's identity for each cluster, which gives the root of its tree."""
    (count, n), L = tree.members.shape, len(q)
    own = np.empty((n, len(columns)), q.dtype)
    both, solved = np.empty((n, n + L), q.dtype), np.empty((n, n + L), q.dtype)
    left = np.empty((n, n), q.dtype)
    for b in range(count):
        for i in range(n):
            member = tree.members[b, i]
            for m in range(len(columns)):
                own[i, m] = columns[m, member]
            for j in range(i + 1):
                total = 0 * q[0, 0]
                for m in range(len(columns)):
                    total += own[j, m].conjugate() * own[i, m]
                both[i, j], both[j, i] = total.conjugate(), total
        for i in range(n):
            for snapshot in range(L):
                total = q[snapshot, tree.members[b, i]]
                for j in range(n):
                    total += both[i, j] * mean[snapshot, tree.members[b, j]]
                both[i, n + snapshot] = total
            for j in range(n + L):
                solved[i, j] = both[i, j]
            for j in range(n):
                left[i, j] = -both[i, j]
            left[i, i] += MARGIN / variance[tree.members[b, i]]
        for k in range(n):  # Cholesky's elimination, which adds solvedᴴ solved as it goes
            pivot = 1 / left[k, k].real
            for i in range(k + 1, n):
                factor = left[k, i].conjugate() * pivot
                for j in range(i, n):
                    left[i, j] -= factor * left[k, j]
                for j in range(n + L):
                    solved[i, j] -= factor * solved[k, j]
            for i in range(n):
                factor = solved[k, i].conjugate() * pivot
                for j in range(i, n + L):
                    both[i, j] += factor * solved[k, j]
        for i in range(n):
            for j in range(i, n):
                tree.gram[i, j, b] = both[i, j]
            for snapshot in range(L):
                tree.matched[i, snapshot, b] = both[i, n + snapshot]


@inner
def _down(tree: Tree, log_odds: Array, slab: Array, h: float) -> None:
    """Each entry is left out, or integrated out."""
    gram, matched, gains, spreads = tree.gram, tree.matched, tree.gains, tree.spreads
    (count, n), L = tree.members.shape, matched.shape[1]
    for k in range(n):
        nodes = np.uintp(count << k)
        for b in range(count):
            member = tree.members[b, k]
            odds, precision = log_odds[member], 1 / slab[member]
            for t in range(b, count << k, count):
                gains[k, t], spreads[k, t] = odds, precision
        for t in range(nodes):
            spread = 1 / (max(gram[k, k, t].real, 0.0) + spreads[k, t])
            gains[k, t] += h * L * logarithm(spread * spreads[k, t])
            spreads[k, t] = spread
        for snapshot in range(L):
            for t in range(nodes):
                gains[k, t] += h * squared(matched[k, snapshot, t]) * spreads[k, t]
                matched[k, snapshot, t] *= spreads[k, t]
        for i in range(k + 1, n):
            for j in range(i, n):
                for t in range(nodes):
                    explained = gram[k, i, t].conjugate() * gram[k, j, t] * spreads[k, t]
                    gram[i, j, nodes + t] = gram[i, j, t] - explained
            for snapshot in range(L):
                for t in range(nodes):
                    explained = gram[k, i, t].conjugate() * matched[k, snapshot, t]
                    matched[i, snapshot, nodes + t] = matched[i, snapshot, t] - explained
            for t in range(nodes):
                gram[k, i, t] *= spreads[k, t]


@inner
def _up(tree: Tree) -> None:
    """The two branches of each node are mixed."""
    slopes, mean, step, covariance = tree.gram, tree.mean, tree.step, tree.covariance
    p, evidence = tree.support, tree.evidence
    (count, n), L = tree.members.shape, mean.shape[1]
    for t in range(len(evidence)):
        evidence[t] = 0
    for k in range(n - 1, -1, -1):
        nodes = np.uintp(count << k)
        for t in range(nodes):
            lead = evidence[nodes + t] + tree.gains[k, t] - evidence[t]
            less = decay(min(abs(lead), 40.0))
            evidence[t] += max(lead, 0.0) + logarithm(1 + less)
            p[k, t] = (1.0 if lead > 0 else less) / (1 + less)
            covariance[k, k, t] = tree.spreads[k, t]
        for j in range(k + 1, n):  # row k gets the covariance of the "on" branch
            for t in range(nodes):
                covariance[k, j, t] = 0
                p[j, t] += p[k, t] * (p[j, nodes + t] - p[j, t])
            for i in range(k + 1, n):
                row, column = min(i, j), max(i, j)
                for t in range(nodes):
                    on = covariance[row, column, nodes + t]
                    covariance[k, j, t] -= slopes[k, i, t] * (on if i <= j else on.conjugate())
            for t in range(nodes):
                covariance[k, k, t] -= (covariance[k, j, t] * slopes[k, j, t].conjugate()).real
        for snapshot in range(L):
            for t in range(nodes):
                step[k, snapshot, t] = tree.matched[k, snapshot, t]
            for i in range(k + 1, n):
                for t in range(nodes):
                    on = mean[i, snapshot, nodes + t]
                    step[k, snapshot, t] -= slopes[k, i, t] * on
                    step[i, snapshot, t] = on - mean[i, snapshot, t]
                    mean[i, snapshot, t] += p[k, t] * step[i, snapshot, t]
            for t in range(nodes):
                mean[k, snapshot, t] = p[k, t] * step[k, snapshot, t]
        for t in range(nodes):  # whose place is free now
            tree.gains[k, t] = p[k, t] * (1 - p[k, t]) / L
        for i in range(k, n):
            for j in range(i, n):
                if i == k:
                    for t in range(nodes):
                        covariance[k, j, t] *= p[k, t]
                else:
                    for t in range(nodes):
                        off = covariance[i, j, t]
                        covariance[i, j, t] = off + p[k, t] * (covariance[i, j, nodes + t] - off)
                for snapshot in range(L):
                    for t in range(nodes):
                        apart = step[i, snapshot, t] * step[j, snapshot, t].conjugate()
                        covariance[i, j, t] += tree.gains[k, t] * apart


@inner
def cluster_posterior(
    around: Around, tree: Tree, columns: Array, q: Array, mean: Array, variance: Array,
    log_odds: Array, slab: Array, strength: Array, h: float, found_mean: Array, found: Array,
) -> None:  # fmt: skip
    """`found` gets rows for the variance, the support and the coverage. `strength` is used up."""
    (count, n), (L, N) = tree.members.shape, q.shape
    for j in range(N):
        found[0, j] = found[1, j] = found[2, j] = 0
        for snapshot in range(L):
            found_mean[snapshot, j] = 0
    for b in range(count):
        centre = 0
        for j in range(N):
            centre = j if strength[j] > strength[centre] else centre
        for i in range(n):
            tree.members[b, i] = around.clusters[centre, i]
            tree.weights[b, i] = around.closeness[centre, i] * strength[centre]
            found[2, tree.members[b, i]] += tree.weights[b, i]
        strength[centre] = -math.inf
    _without_own_beliefs(tree, columns, q, mean, variance)
    _down(tree, log_odds, slab, h)
    _up(tree)
    for b in range(count):
        for i in range(n):
            j = tree.members[b, i]
            tree.weights[b, i] /= found[2, j] + 1e-300
            found[1, j] = min(found[1, j] + tree.weights[b, i] * tree.support[i, b], 1.0)
            for snapshot in range(L):
                found_mean[snapshot, j] += tree.weights[b, i] * tree.mean[i, snapshot, b]
    for b in range(count):
        for i in range(n):
            j, spread = tree.members[b, i], max(tree.covariance[i, i, b].real, 0.0)
            for snapshot in range(L):
                spread += squared(tree.mean[i, snapshot, b] - found_mean[snapshot, j]) / L
            found[0, j] += tree.weights[b, i] * spread
