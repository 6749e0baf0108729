"""The exact posterior of small clusters of coherent columns, given the beliefs about all others.

Step 4 of the layer looks at one entry at a time. So it cannot tell that two neighbouring spikes of
opposite sign explain y better than two weaker ones further apart, since no single change helps.
Here each strong entry is taken together with its most coherent neighbours. Their beliefs are taken
out of the linear estimate, as step 3 does for one entry, and the spike-and-slab prior is summed
over all 2⁸ supports of the cluster.

Shapes are those of controlled.py. No gradient passes through here.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import mean_power, narrowed, power
from unfolded_vamp.linalg.covariance_form import Whitened
from unfolded_vamp.linalg.neighbourhood import Neighbourhood

ROWS_PER_CLUSTER = 4  # few problems with more non-zeros than a quarter of the rows can be solved
LEAST_CLUSTERS = 4
MARGIN = 1 + 1e-9  # keeps 1 / v − s above 0, whatever the rounding


class Clustered(NamedTuple):
    """The posterior of the entries, and the weight of the clusters that hold each one, or 0."""

    posterior: Posterior
    coverage: Tensor


@torch.no_grad()
def cluster_posterior(
    around: Neighbourhood,
    linear: Whitened,
    belief: Belief,
    log_odds: Tensor,
    slab: Tensor,
    strength: Tensor,
) -> Clustered:
    """The posterior of the clusters around the entries with the largest `strength`.

    Args:
        linear: the linear step, which started from `belief`.
        log_odds: of each entry's prior, whose non-zeros have the variance `slab`.
    """
    K, G, M, N = linear.columns.shape
    size = around.clusters.shape[-1]
    count = min(N, max(LEAST_CLUSTERS, M // ROWS_PER_CLUSTER))
    strongest, centres = strength[:, :, 0].topk(count)
    matrices = torch.arange(K, device=centres.device)[:, None, None]
    members = around.clusters[matrices, centres].flatten(2)[:, :, None]
    weights = (around.closeness[matrices, centres] * strongest[..., None]).flatten(2)[:, :, None]

    def of_members(values: Tensor) -> Tensor:
        return values.expand(K, G, -1, N).gather(-1, members.expand(K, G, values.shape[2], -1))

    def by_cluster(values: Tensor) -> Tensor:
        return of_members(values).unflatten(-1, (count, size)).transpose(2, 3).flatten(0, 2)

    def by_member(values: Tensor) -> Tensor:
        return values.reshape(size, -1, K, G, count).permute(2, 3, 1, 4, 0).flatten(3)

    def summed(values: Tensor) -> Tensor:
        zeros = values.new_zeros(K, G, values.shape[2], N)
        return zeros.scatter_add(-1, members.expand_as(values), values)

    # Woodbury's identity takes the members' own beliefs out of Aᴴ C⁻¹ A and Aᴴ C⁻¹ (y − A m).
    columns = by_cluster(linear.columns)
    gram = columns.mH @ columns
    both = torch.cat([gram, by_cluster(linear.q).mT + gram @ by_cluster(belief.mean).mT], -1)
    factor = torch.linalg.cholesky_ex(
        (MARGIN * by_cluster(belief.precision)[:, 0]).diag_embed() - gram
    ).L
    solved = torch.linalg.solve_triangular(factor, both, upper=False)
    both = (both + solved[..., :size].mH @ solved).permute(1, 2, 0).contiguous()
    priors = (by_cluster(part)[:, 0].T for part in (log_odds, slab))
    mean, variance, support = map(by_member, over_supports(both[:, :size], both[:, size:], *priors))

    # An entry in several clusters gets their mixture.
    coverage = summed(weights)
    shares = weights / (of_members(coverage) + 1e-300)
    mixed = summed(shares * mean)
    variance = summed(shares * (variance + mean_power(mean - of_members(mixed))))
    return Clustered(Posterior(mixed, variance, summed(shares * support).clamp(0, 1)), coverage)


def over_supports(gram: Tensor, matched: Tensor, log_odds: Tensor, slab: Tensor) -> Posterior:
    """The posterior of n entries under the likelihood exp(−h (xᴴ gram x − 2 Re xᴴ matched)).

    The B clusters lie along the last axis, so that each operation runs over long rows. `gram` is
    (n, n, B), `matched` (n, L, B), and the prior's parameters are (n, B).

    The supports form a binary tree. On the way down, each entry is either left out or integrated
    out, which is one step of a Cholesky factorisation. On the way up, the two branches of each node
    are mixed. Most nodes have few entries left, so all of this takes some 6 · 2ⁿ numbers.
    """
    freedom = matched.shape[1] * (1.0 if matched.is_complex() else 0.5)
    gram, matched = gram[:, :, None], matched[:, :, None]  # this axis doubles with each entry
    levels = []
    for odds, prior_variance in zip(log_odds, slab, strict=True):
        # If the entry is not zero, it has this variance, and the mean `alone − slope · the rest`.
        spread = (gram[0, 0].real.clamp_min(0) + 1 / prior_variance).reciprocal()
        alone, slope, column = matched[0] * spread, gram[0, 1:] * spread, gram[1:, :1]
        gain = odds + freedom * (power(alone).mean(0) / spread + (spread / prior_variance).log())
        levels.append((gain, *map(narrowed, (spread, alone, slope))))
        gram = torch.cat([gram[1:, 1:], gram[1:, 1:] - column * slope], 2)
        matched = torch.cat([matched[1:], matched[1:] - column * alone], 2)

    # Nothing cancels on the way up, so single precision is enough for all but the evidence.
    evidence = slab.new_zeros(gram.shape[2:])
    mean, covariance = narrowed(matched), narrowed(gram)
    support = narrowed(evidence)[None][:0]
    for gain, spread, alone, slope in reversed(levels):
        without, within = evidence.chunk(2)
        evidence = torch.logaddexp(without, within + gain)
        p = (within + gain - without).float().clamp(-40, 40).sigmoid()
        mean_off, mean_on = mean.chunk(2, 2)
        off, on = covariance.chunk(2, 2)
        cross = -(slope[:, None] * on).sum(0)
        own = spread - (cross * slope.conj()).sum(0).real
        first_row = torch.cat([own[None].to(cross.dtype), cross])
        on = torch.cat([first_row[None], torch.cat([cross.conj()[:, None], on - off], 1)])
        step = torch.cat([(alone - (slope[:, None] * mean_on).sum(0))[None], mean_on - mean_off])
        apart = (step[:, None] * step.conj()).mean(2)
        covariance = pad(off, (0, 0, 0, 0, 1, 0, 1, 0)) + p * (on + (1 - p) * apart)
        mean = pad(mean_off, (0, 0, 0, 0, 0, 0, 1, 0)) + p * step
        support_off, support_on = support.chunk(2, 1)
        support = torch.cat([p[None], torch.lerp(support_off, support_on, p)])
    variance = covariance[:, :, 0].diagonal().real.T.clamp_min(0)
    return Posterior(mean[:, :, 0], variance[:, None], support)
