"""Networks as methods to be scored, and the search for their best fixed (d, e)."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import PRECISION_BOUNDS
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.scores import SOLVED
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.experiments.sparse.ranges import ProblemRange
from unfolded_vamp.experiments.sparse.runner import Block, Runner
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.task import Pair
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.network.backends.eager import chunks, run_eager
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.storage.description import describe_network, structure

COARSE_D = (paper.D_RANGE[0], 0.4, 0.6, 0.8, paper.D_RANGE[1])
COARSE_E = (paper.E_RANGE[0], 1.0, 1.5, 2.3, paper.E_RANGE[1])
_REFINEMENTS = 3  # which give d to 0.025
Landscape = dict[Pair, np.ndarray]  # the score of each problem, for each pair that was tried


def paper_network(
    prior: Prior, variances: str, damping: str, likelihood: Likelihood | None = None
) -> UnfoldedVAMP:
    """A row of the paper's table, by its literal algorithm."""
    d, e, _ = paper.TABLE[variances, damping]
    return UnfoldedVAMP(
        prior, paper.LAYERS, variances, damping, d, e, clipping="paper", likelihood=likelihood
    )


def equalized_network(
    prior: Prior, layers: int = paper.LAYERS, likelihood: Likelihood | None = None
) -> UnfoldedVAMP:
    """Standard VAMP on equalised columns."""
    return UnfoldedVAMP(prior, layers, d=1, e=1, equalize=True, likelihood=likelihood)


def variant(network: UnfoldedVAMP, **changes: Any) -> UnfoldedVAMP:
    """An untrained network of the same structure, but for these arguments of the constructor."""
    other = UnfoldedVAMP(
        network.prior, likelihood=network.likelihood, **structure(network) | changes
    )
    other.basis = network.basis
    return other


def with_pair(network: UnfoldedVAMP, pair: Pair) -> UnfoldedVAMP:
    """The same structure, with one d and e in all layers."""
    return variant(network, d=pair[0], e=pair[1])


def estimate_of(
    network: UnfoldedVAMP, A: Any, y: Tensor, noise_var: float, snapshots: int, **options: Any
) -> Estimate:
    """Unchecked, and in the shape of y (K, S, M), of which so many in a row share a support."""
    estimate = run_eager(network.on(y), Inputs(A, y).in_groups(snapshots), noise_var, **options)
    return estimate if snapshots == 1 else estimate.mapped(lambda part: part.flatten(-3, -2))


def final_score(network: UnfoldedVAMP) -> Method:
    """The scores of the network's estimate."""

    def score(block: Block) -> Tensor:
        estimate = _on_block(network, block, block.batch.y)
        return block.scores(estimate.mean, estimate.support_probability.logit())

    return _method(network, "final", score)


def score_per_layer(network: UnfoldedVAMP) -> Method:
    """The score after each layer."""

    def score(block: Block) -> Tensor:
        estimate = _on_block(network, block, block.batch.y, all_layers=True)
        assert estimate.layer_means is not None
        return block.nmse(estimate.layer_means)

    return _method(network, "per layer", score)


def score_per_pair(network: UnfoldedVAMP, pairs: Sequence[Pair]) -> Method:
    """The score of the network's structure with each fixed (d, e)."""

    def score(block: Block) -> Tensor:
        batch, per_signal = _repeated(block, pairs, len(network.layers))
        mean = _on_block(network, block, batch.y, schedule=per_signal).mean
        return block.nmse(mean.unflatten(1, (len(pairs), -1)).movedim(1, 0))

    return _method(with_pair(network, (1, 1)), ["per pair", pairs], score)


def negative_share(network: UnfoldedVAMP, pairs: Sequence[Pair]) -> Method:
    """For each fixed (d, e), the share of entries and layers where the last step was clipped."""

    def score(block: Block) -> Tensor:
        batch, per_signal = _repeated(block, pairs, len(network.layers))
        share = torch.zeros(batch.shape, device=batch.y.device)
        noise_var = block.batch.noise_var
        for place, _, steps in chunks(network.on(batch.y), batch, noise_var, per_signal):
            for step in steps:
                clipped = step.state.to_linear.precision <= PRECISION_BOUNDS[0]
                share[place] += clipped.float().mean(-1) / len(network.layers)
        return share.unflatten(1, (len(pairs), -1)).movedim(1, 0)

    return _method(with_pair(network, (1, 1)), ["negative", pairs], score)


def _on_block(network: UnfoldedVAMP, block: Block, y: Tensor, **options: Any) -> Estimate:
    known = network if block.prior is None else network.with_prior(block.prior)
    return estimate_of(known, block.A, y, block.batch.noise_var, block.batch.snapshots, **options)


def _repeated(block: Block, pairs: Sequence[Pair], layers: int) -> tuple[Inputs, Tensor]:
    """Each signal once per pair, so that all pairs share the products; and their schedule."""
    y = block.batch.y
    per_signal = y.real.new_tensor(pairs).repeat_interleave(y.shape[1], 0).T
    schedule = per_signal[:, None, None, :, None].expand(2, layers, len(y), -1, 1)
    return Inputs(block.A, y.repeat(1, len(pairs), 1)), schedule


def _method(network: UnfoldedVAMP, what: Any, score: Any) -> Method:
    setup = _decompose_equalized if network.equalize else _decompose
    identity = [what, describe_network(network)]
    return Method(score, None, None if network.variances == "individual" else setup, identity)


def _decompose(block: Block) -> None:
    for group in block.A.parts():
        _ = group.spectrum


def _decompose_equalized(block: Block) -> None:
    for group in block.A.parts():
        _ = (A := group.equalized.matrix.dense) and A.spectrum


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
