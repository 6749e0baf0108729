"""The best fixed (d, e) of a network's structure: a grid search, from coarse to fine."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from unfolded_vamp.experiments.scores import SOLVED
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.experiments.sparse.networks import score_per_pair
from unfolded_vamp.experiments.sparse.ranges import ProblemRange
from unfolded_vamp.experiments.sparse.runner import Runner
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.task import Pair
from unfolded_vamp.network.stack import UnfoldedVAMP

COARSE_D = (paper.D_RANGE[0], 0.4, 0.6, 0.8, paper.D_RANGE[1])
COARSE_E = (paper.E_RANGE[0], 1.0, 1.5, 2.3, paper.E_RANGE[1])
_REFINEMENTS = 3  # which give d to 0.025

Landscape = dict[Pair, np.ndarray]  # the score of each problem, for each pair that was tried


def search(
    runner: Runner,
    source: ProblemSource,
    networks: Mapping[str, UnfoldedVAMP],
    count: int,
    refinements: int = _REFINEMENTS,
) -> dict[str, Landscape]:
    """Search on `count` validation problems. Each refinement halves the step around the best."""
    landscapes: dict[str, Landscape] = {name: {} for name in networks}
    for level in range(refinements + 1):
        todo = {
            name: _next_pairs(landscapes[name], level, network.damping != "none")
            for name, network in networks.items()
        }
        methods = {name: score_per_pair(networks[name], todo[name]) for name in todo if todo[name]}
        label = f"grid, pass {level + 1} of {refinements + 1}"
        for name, scores in runner.score(source, "validation", count, methods, label).items():
            landscapes[name].update(zip(todo[name], scores.values, strict=True))
    return landscapes


def best_pair_for(
    runner: Runner, problems: ProblemRange, network: UnfoldedVAMP, matrices: int, signals: int
) -> Pair:
    """The pair with the least mean error in dB, on varied validation problems."""
    sources = [problems.varied("validation", index) for index in range(matrices)]
    knows_prior = "sparsity" in problems.free
    landscape: Landscape = {}
    for level in range(_REFINEMENTS + 1):
        if pairs := _next_pairs(landscape, level, network.damping != "none"):
            method = {"pairs": score_per_pair(network, pairs)}
            label = f"best pair for the range, pass {level + 1} of {_REFINEMENTS + 1}"
            errors = runner.score_each(sources, "validation", signals, method, knows_prior, label)
            landscape.update(zip(pairs, np.log(errors["pairs"] + SOLVED), strict=True))
    return best_pair(landscape)


def best_pair(landscape: Landscape) -> Pair:
    """The pair with the least mean score."""
    means = {
        pair: np.nan_to_num(row.mean(dtype=float), nan=np.inf) for pair, row in landscape.items()
    }
    return min(means, key=means.__getitem__)


def _next_pairs(landscape: Landscape, level: int, damped: bool) -> list[Pair]:
    ds = list(COARSE_D)
    es = list(COARSE_E)
    if landscape:
        d, e = best_pair(landscape)
        ds = _around(d, COARSE_D, 0.5**level)
        es = _around(e, COARSE_E, 0.5**level)
    pairs = dict.fromkeys(product(ds if damped else [1.0], es))
    return [pair for pair in pairs if pair not in landscape]


def _around(value: float, axis: tuple[float, ...], step: float) -> list[float]:
    """`value` and its neighbours, `step` coarse cells away, within the axis."""
    cells = np.arange(len(axis))
    places = np.interp(value, axis, cells) + np.array([-step, 0, step])
    return np.interp(places, cells, axis).round(6).tolist()
