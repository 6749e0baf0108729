"""Gibbs sampling of supports, with the amplitudes integrated out (George and McCulloch, 1997).

Where columns are coherent, or measurements few, the posterior has several peaks, and a Gaussian
belief sees only one. Chains run until the good ones agree, and are pooled by their evidence.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.scale_mixture import components_of
from unfolded_vamp.recovery.mixtures import SIGN_ODDS
from unfolded_vamp.recovery.problem import Problem, Scaled
from unfolded_vamp.recovery.solution import DECISIVE, Flag, Solution, log_odds
from unfolded_vamp.recovery.solvers.base import Solver

MOST_SAMPLED = 4096  # columns, whose Gram matrix takes 134 MB. Past that, 1,024 are chosen
BURN_IN = 40  # sweeps, after which a chain has forgotten its start. These count as iterations
_DRAWS = 60  # sweeps per chain, which leave a sampling error of a few percent of the variance
_WORK = 2**23  # non-zeros² · columns, which keeps a signal under a few seconds
_SNR_GRID = 10.0 ** np.arange(1, 17)  # an entry's variance over σn². Less would pass for noise
_CROWDED = 0.1  # of the sweeps. A chain that is full so often wants more entries than it may have
_CHAINS = (3, 12)  # at least and at most. Two could agree on a wrong peak by chance


class _Chain(NamedTuple):
    """Means over the sweeps, in working units."""

    mean: np.ndarray
    square: np.ndarray
    support_probability: np.ndarray
    noise_var: float
    nonnegative: float
    by_column: float
    crowded: float
    evidence: float


class Gibbs(Solver):
    """One chain starts from the greedy fit, one from the earlier solution, and the rest empty."""

    name = "sampled"

    def can_solve(self, problem: Problem) -> bool:
        settings = problem.settings
        gaussians = settings.prior is None or components_of(settings.prior) is not None
        return gaussians and problem.A.dense is not None and settings.max_iter >= BURN_IN

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        scaled = Scaled(problem, problem.settings.prior)
        A = scaled.A.dense
        assert A is not None and problem.greedy is not None
        solution = Solution.unsolved(problem)
        likely = (earlier.support_probability > 0.9) & ~earlier.has(Flag.FAILED)[:, None]
        # Two chains from one start would confirm each other.
        greedy = problem.greedy.support & (problem.greedy.support != likely).any(-1, keepdim=True)
        for s, starts in enumerate(torch.stack([greedy, likely], 1)):
            problem.settings.advance()
            places = _candidates(A, starts.any(0))
            # Past 0.7 M non-zeros, no search finds a support among more columns than rows.
            findable = problem.N if problem.N <= problem.M else max(16, int(0.7 * problem.M))
            capacity = min(findable, problem.M, math.isqrt(_WORK // len(places)))
            if starts[1].sum() <= capacity:
                columns = A if len(places) == problem.N else Dense(A.stack[..., places])
                chains = _chains(problem, scaled, s, columns, places, starts, capacity)
                found = _solution(problem, scaled, s, places, _pooled(chains))
                crowded = capacity < min(problem.M, problem.N) and _best(chains).crowded > _CROWDED
                found.flag(crowded or not _runners_up(chains), Flag.UNMIXED)
                solution[torch.tensor([s])] = found
        yield solution


def _candidates(A: Dense, support: Tensor) -> Tensor:
    """All columns, or else those that are most coherent with the support."""
    N = A.shape[-1]
    if N <= MOST_SAMPLED:
        return torch.arange(N, device=A.device)
    nearest = (A.stack[0, :, support].mH @ A.stack[0]).abs()
    return torch.cat([nearest, 0 * A.norms.view(1, N)]).amax(0).topk(MOST_SAMPLED // 4).indices


def _chains(
    problem: Problem,
    scaled: Scaled,
    s: int,
    A: Dense,
    places: Tensor,
    starts: Tensor,
    capacity: int,
) -> list[_Chain]:
    """For the signal s, on the columns A, which have these places among all."""
    from unfolded_vamp.recovery.solvers.gibbs_chain import Model, run  # Numba is slow to import

    settings = problem.settings
    given = None if settings.prior is None else components_of(settings.prior)
    if given is None:
        scales = [scaled.scales(each)[0][0, 0] for each in problem.unit_hypotheses()]
        grid, weights = _SNR_GRID, np.zeros(0)
        signs = 1 if settings.nonnegative else 0 if problem.h == 1 else 2
    else:
        scales = [scaled.scales()[0][0, s] * (1 if given.scale is None else given.scale)]
        grid, weights = np.array(given.variances), np.array(given.weights)
        signs = int(given.nonnegative)
    units = torch.stack(scales)[:, places].square().numpy(force=True)
    unknown = scaled.least_noise is not None
    noise_var = float(
        (scaled.noise_var if scaled.least_noise is None else scaled.least_noise)[0, s]
    )
    fixed = (problem.h, BURN_IN, _DRAWS, SIGN_ODDS, problem.N)
    model = Model(grid, weights, units, noise_var, unknown, signs, capacity, *fixed)

    columns = A.columns.numpy(force=True)
    gram = A.gram[0].numpy(force=True)
    y = scaled.y[0, s].numpy(force=True)
    # With one order of columns and one seed, no signal depends on its place or its batch mates.
    order = np.argsort(-abs(columns.conj() @ y), kind="stable")
    order = order[gram.diagonal().real[order] > 0]
    supports = [order[each[order]][: capacity - 1] for each in starts[:, places].numpy(force=True)]
    random = np.random.default_rng(settings.seed)
    chains: list[_Chain] = []
    while len(chains) < _CHAINS[0] or (len(chains) < _CHAINS[1] and not _confirmed(chains)):
        start = supports[len(chains)] if len(chains) < len(supports) else order[:0]
        # The first empty start tries x ≥ 0, and later ones follow the best chain.
        leaning = len(chains) == 2 or (len(chains) > 2 and _best(chains).nonnegative > 0.5)
        nonnegative = signs == 1 or (signs == 2 and leaning)
        chains.append(_Chain(*run(columns, gram, y, order, model, start, nonnegative, random)))
    return chains


def _solution(problem: Problem, scaled: Scaled, s: int, places: Tensor, chain: _Chain) -> Solution:
    parts = [torch.from_numpy(part).to(places.device) for part in chain[:3]]
    mean, square, support = (
        part.new_zeros(problem.N).index_copy_(0, places, part) for part in parts
    )
    if problem.settings.nonnegative:  # a new noise level can push a weak entry's mean below 0
        mean = mean.clamp_min(0)
    factor = (scaled.unit[0, s] / scaled.relative[0, 0]).expand(problem.N)
    variance = (square - power(mean)).clamp_min(0) * factor**2
    mean = mean * factor
    # Nothing would bound the scale of a zero column's entry, so it is taken to be like the others.
    unseen = problem.column_energies[0, 0] == 0
    variance[unseen] = (power(mean) + variance).mean()
    support[unseen] = support.mean()
    noise_var = chain.noise_var * scaled.size[0, s] ** 2
    solution = Solution.of(
        problem, Posterior(mean, variance, support.clamp(0, 1)), noise_var, BURN_IN
    )
    solution.evidence[:] = chain.evidence
    solution.nonnegative[:] = chain.nonnegative
    solution.by_column[:] = chain.by_column
    return solution


def _best(chains: list[_Chain]) -> _Chain:
    return max(chains, key=lambda chain: chain.evidence)


def _runners_up(chains: list[_Chain]) -> list[_Chain]:
    """The other chains that come near the best one's evidence."""
    best = _best(chains)
    return [
        each for each in chains if each is not best and each.evidence > best.evidence - DECISIVE
    ]


def _confirmed(chains: list[_Chain]) -> bool:
    """Whether the best chain has runners-up, and their means all lie within its uncertainty."""
    best = _best(chains)
    variance = np.sum(best.square - abs(best.mean) ** 2)
    agree = [np.sum(abs(each.mean - best.mean) ** 2) <= variance for each in _runners_up(chains)]
    return best.crowded > _CROWDED or (bool(agree) and all(agree))


def _pooled(chains: list[_Chain]) -> _Chain:
    evidences = torch.tensor([chain.evidence for chain in chains], dtype=torch.float64)
    weights = log_odds(evidences - evidences.max()).softmax(0).numpy()
    return _Chain._make(np.average(part, 0, weights) for part in zip(*chains, strict=True))
