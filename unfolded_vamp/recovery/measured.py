"""From what an instrument gives to problems that the methods can solve.

Uneven noise, gaps, offsets and a real x are linear matters. They are taken out of A and y exactly,
so that every method serves them. Only a likelihood needs generalised VAMP.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.likelihoods.gaussian import Gaussian
from unfolded_vamp.likelihoods.stacked import Stacked, stacked
from unfolded_vamp.linalg.matrix import DenseMatrix, Matrix
from unfolded_vamp.linalg.rows import Centring, RowMap, with_rows
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.output import Reading
from unfolded_vamp.recovery.answers import Answers, Doubt, tier
from unfolded_vamp.recovery.generalized import solve_generalized
from unfolded_vamp.recovery.instrument import Instrument
from unfolded_vamp.recovery.ladder import MOST_SAMPLED, Outcome
from unfolded_vamp.recovery.task import Request

Solver = Callable[[Batch, Request], Outcome]


class Measured(NamedTuple):
    """The outcome for all B · S signals, with their offsets and their outliers' probabilities."""

    outcome: Outcome
    intercept: Tensor | None = None
    outliers: Tensor | None = None


def solve_measured(
    batch: Batch, instrument: Instrument, request: Request, solve: Solver, own_units: bool
) -> Measured:
    """`own_units`: whether a prior or a model ties x to its units."""
    if instrument.intercept and batch.y.shape[-1] < 2:
        raise InputError("An intercept uses up one measurement: give at least two.")
    weights = instrument.weights
    differ = weights is not None and not torch.allclose(weights, weights[:1, :1].expand_as(weights))
    differ |= own_units and instrument.levels is not None
    if instrument.likelihood is not None or (request.joint and differ):
        return _generalized(batch, instrument, request, solve, own_units)
    outcome = _by_groups(batch, instrument, request, solve, own_units)
    return Measured(outcome, _intercept(batch, instrument, outcome.answers.mean))


def _by_groups(
    batch: Batch, instrument: Instrument, request: Request, solve: Solver, own_units: bool
) -> Outcome:
    B, S, _ = batch.y.shape
    levels = instrument.levels
    if levels is None and instrument.weights is None and not instrument.intercept:
        return _solve_white(batch.A, batch.y, batch, instrument.real, request, solve)

    # Methods that find each signal's scale get all signals at one noise level.
    factors = batch.y.real.new_ones(B, S, 1)
    if levels is not None and not own_units and levels.min() > 0:
        factors = (levels.mean() / levels).sqrt()
        levels = levels.mean().expand_as(levels)
    y = batch.y * factors
    if instrument.intercept:  # first of all, so that a huge offset costs no digits later
        y = y - y[..., :1]
    weights = torch.ones_like(y.real) if instrument.weights is None else instrument.weights
    places = []
    outcomes = []
    for A, place in _groups(batch, weights, levels):
        rows = RowMap(weights[place][0, 0], instrument.intercept, A)
        level = request.noise_var if levels is None else float(levels[place][0, 0])
        there = request._replace(noise_var=level)
        white = rows.forward(y[place])
        outcomes.append(
            _solve_white(with_rows(rows, A), white, None, instrument.real, there, solve)
        )
        places.append(torch.arange(B * S, device=y.device).view(B, S)[place].flatten())

    order = torch.cat(places).argsort()
    answers = Answers.joined([each.answers for each in outcomes])[order]
    answers.rescale(1 / factors.view(-1, 1))
    shared = len(outcomes) == 1 and torch.allclose(factors, torch.ones_like(factors))
    prior = outcomes[0].prior if shared or own_units else None
    return Outcome(answers, prior, torch.cat([each.skipped for each in outcomes])[order])


def _groups(
    batch: Batch, weights: Tensor, levels: Tensor | None
) -> Iterator[tuple[Matrix, tuple[slice, slice | Tensor]]]:
    """Signals with the same weights and level, by their matrix and their place in the batch."""
    keys = (weights if levels is None else torch.cat([weights, levels], -1)).log().float()
    if (keys == keys[:1, :1]).all():
        yield batch.A, (slice(None), slice(None))
        return
    for b, A in enumerate(batch.A.parts(1)):
        kinds = keys[b].unique(dim=0, return_inverse=True)[1]
        for kind in range(int(kinds.max()) + 1):
            yield A, (slice(b, b + 1), (kinds == kind).nonzero()[:, 0])


def _solve_white(
    A: Matrix, y: Tensor, batch: Batch | None, real: bool, request: Request, solve: Solver
) -> Outcome:
    """`batch` is A and y, if they are one already."""
    if not (real and y.is_complex()):
        return solve(batch or _batch_of(A, y), request)
    halved = request._replace(noise_var=request.noise_var and request.noise_var / 2)
    outcome = solve(_batch_of(A.real_form(), stacked(y)), halved)
    outcome.answers.noise_var = 2 * outcome.answers.noise_var
    return outcome


def _intercept(batch: Batch, instrument: Instrument, x: Tensor) -> Tensor | None:
    if not instrument.intercept:
        return None
    residual = batch.y - _image(batch, x)
    shares = torch.ones_like(residual.real) if instrument.weights is None else instrument.weights**2
    return ((shares * residual).sum(-1) / shares.sum(-1)).flatten()


@torch.inference_mode()
def _generalized(
    batch: Batch, instrument: Instrument, request: Request, solve: Solver, own_units: bool
) -> Measured:
    # With centred columns, the offset can be estimated apart from x.
    A = with_rows(Centring(batch.A), batch.A) if instrument.intercept else batch.A
    y = batch.y
    weights = torch.ones_like(y.real) if instrument.weights is None else instrument.weights
    noise = torch.where(weights > 0, weights**-2, 1)
    if instrument.levels is not None and request.noise_var:
        noise = noise * instrument.levels / request.noise_var
    observed = weights > 0
    parts = 1 + (instrument.real and y.is_complex())
    there = request._replace(noise_var=request.noise_var and request.noise_var / parts)
    likelihood = instrument.likelihood or Gaussian()
    if parts == 2:
        A = A.real_form()
        y = stacked(y)
        likelihood = Stacked(likelihood)
    per_entry = (observed.repeat(1, 1, parts), noise.repeat(1, 1, parts))
    reading = Reading(likelihood, y, *per_entry, parts * instrument.intercept)
    answers, offsets, outliers = solve_generalized(A, reading, there)
    answers.noise_var = parts * answers.noise_var
    intercept = None
    if instrument.intercept:
        intercept = offsets[:, 0] if parts == 1 else torch.complex(offsets[:, 0], offsets[:, -1])
        intercept = intercept - _image(batch, answers.mean).mean(-1).flatten()
    if outliers is not None:
        outliers = outliers * observed.flatten(0, 1)
        if not request.joint:
            _without_outliers(batch, instrument, request, solve, own_units, answers, outliers)
            inliers = replace(instrument, weights=weights * (1 - outliers).view_as(weights).sqrt())
            intercept = _intercept(batch, inliers, answers.mean)
    skipped = torch.zeros_like(answers.doubt, dtype=torch.bool)
    return Measured(Outcome(answers, request.prior, skipped), intercept, outliers)


def _without_outliers(
    batch: Batch,
    instrument: Instrument,
    request: Request,
    solve: Solver,
    own_units: bool,
    answers: Answers,
    outliers: Tensor,
) -> None:
    """Where generalised VAMP is in doubt, the Gaussian methods take over, in place.

    They first find the outliers as further sparse entries, for the matrix [A I], and then x without
    those rows.
    """
    S, M = batch.y.shape[1:]
    if batch.A.dense is None or batch.N + M > MOST_SAMPLED:
        return
    weights = torch.ones_like(batch.y.real) if instrument.weights is None else instrument.weights
    blind = request._replace(prior=None, nonnegative=False, bands=None, basis=None)
    for signal in (answers.doubt >= Doubt.VAGUE).nonzero()[:, 0].tolist():
        b, s = divmod(signal, S)
        place = (slice(b, b + 1), slice(s, s + 1))
        A = batch.A.dense.stack[b]
        spikes = torch.eye(M).to(A) * (A.norm() / batch.N**0.5)
        wide = DenseMatrix(torch.cat([A, spikes], 1))
        levels = None if instrument.levels is None else instrument.levels[place]
        one = replace(instrument, levels=levels, weights=weights[place])
        first = _by_groups(_batch_of(wide, batch.y[place]), one, blind, solve, False).answers
        wrong = first.support_probability[0, batch.N :] * (weights[b, s] > 0)
        one = replace(one, weights=weights[place] * (wrong < 0.5))
        if tier(first.doubt) < 2 and (wrong > 0.5).sum() < weights[b, s].count_nonzero() / 2:
            narrow = _batch_of(DenseMatrix(A), batch.y[place])
            found = _by_groups(narrow, one, request, solve, own_units).answers
            if found.doubt < answers.doubt[signal]:
                answers[signal : signal + 1] = found
                outliers[signal] = wrong


def _image(batch: Batch, x: Tensor) -> Tensor:
    return batch.A.forward(x.to(batch.y.dtype).view(*batch.y.shape[:2], -1))


def _batch_of(A: Matrix, y: Tensor) -> Batch:
    return Batch(A, y if len(A.shape) == 3 else y[0])
