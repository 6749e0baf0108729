"""The method "sampled": average over the supports that fit, with Markov chains.

Where columns are alike, or measurements few, the posterior has several peaks, and a Gaussian
belief sees only one. Chains run until the good ones agree, and are pooled by their evidence.
"""

from typing import NamedTuple

import numpy as np
import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt, log_odds, tier
from unfolded_vamp.recovery.chain import Model, run_chain
from unfolded_vamp.recovery.mixture import unit_hypotheses
from unfolded_vamp.recovery.task import Task

_SNR_GRID = 10.0 ** np.arange(1, 17)  # an entry's variance over σn². Less would pass for noise
_LEAST_NOISE = 1e-15  # of the power of y, near the rounding of double precision
_BURN_IN = 40  # sweeps
_SWEEPS = 60  # per chain, which leave a sampling error of a few percent of the variance
_CROWDED = 0.1  # of the sweeps. A chain that is full so often wants more entries than it may have
_LEAST_CHAINS = 3
_MOST_CHAINS = 12
_TINY = 40  # N up to which all chains run: they cost little, and an exact fit is easy to miss
_MINORITY = 0.1  # of the weight. Were it right, the expected error would grow by this share
_RIVAL = 6.0  # nats below the best chain, past which another has under 2% of its weight


class _Chain(NamedTuple):
    """Means over the sweeps, for unit columns and a unit y."""

    mean: np.ndarray
    square: np.ndarray
    support_probability: np.ndarray
    noise_var: float
    nonnegative: float
    by_column: float
    crowded: float
    evidence: float


def solve_sampled(task: Task, earlier: Answers, capacity: int) -> Answers:
    """Sample supports of at most `capacity` entries. One chain starts from the `earlier` answer."""
    sampler = _Sampler(task, capacity)
    guesses = (earlier.support_probability * (tier(earlier.doubt) < 2)[:, None]).numpy(force=True)
    pooled = []
    for y, guess in zip(task.y[0].numpy(force=True), guesses, strict=True):
        pooled.append(sampler.sample(y, guess))
        task.request.advance(1)
    found = {
        name: torch.from_numpy(np.array(values)).to(task.y.device)
        for name, values in zip(_Chain._fields, zip(*pooled, strict=True), strict=True)
    }

    to_user = task.energies.sqrt()[:, None] / torch.from_numpy(sampler.norms).to(task.y.device)
    variance = (found["square"] - power(found["mean"])).clamp_min(0)
    support = found["support_probability"].clamp(0, 1)
    if task.request.nonnegative:  # a new noise level can push a weak entry's mean just below 0
        found["mean"].clamp_(min=0)
    posterior = Posterior(found["mean"] * to_user, variance * to_user**2, support)
    # Nothing would bound the scale of a zero column's entry, so it is taken to be like the others.
    unseen = torch.from_numpy(~sampler.seen).to(task.y.device)
    posterior.variance[:, unseen] = (power(posterior.mean) + posterior.variance).mean(-1, True)
    posterior.support_probability[:, unseen] = support.mean(-1, True)
    noise_var = found["noise_var"] * task.energies
    answers = Answers.of(posterior, noise_var, "sampled", sampler.burn_in + sampler.sweeps)
    answers.score = found["evidence"]
    answers.nonnegative = found["nonnegative"]
    answers.by_column = found["by_column"]
    doubts.check_posterior(task, answers, vouched=False)
    if capacity < min(task.M, task.N):
        answers.suspect(found["crowded"] > _CROWDED, Doubt.CROWDED)
    return answers


class _Sampler:
    """What the signals of one matrix share."""

    def __init__(self, task: Task, capacity: int) -> None:
        self.task = task
        self.capacity = capacity
        columns, relative, gain = task.A.equalized
        assert columns.dense is not None
        self.columns = np.ascontiguousarray(columns.dense.stack[0].mT.numpy(force=True))
        self.gram = np.ascontiguousarray(columns.dense.gram[0].numpy(force=True))
        self.relative = relative.expand(1, 1, task.N).flatten().numpy(force=True)
        self.norms = self.relative * float(gain)
        self.seen = self.gram.diagonal().real > 0
        self.sweeps = min(_SWEEPS, task.request.max_iter * _SWEEPS // (_BURN_IN + _SWEEPS))
        self.burn_in = min(_BURN_IN, task.request.max_iter - self.sweeps)

    def sample(self, y: np.ndarray, guess: np.ndarray) -> _Chain:
        size = float(np.linalg.norm(y))
        y = y / size
        model = self._model(size)
        b = self.columns.conj() @ y
        # With one order of columns and one seed, no signal depends on its place or its batch mates.
        order = np.argsort(-abs(b), kind="stable")
        order = order[self.seen[order]]
        random = np.random.default_rng(self.task.request.seed)
        chains: list[_Chain] = []
        for number in range(_MOST_CHAINS):
            start = order[guess[order] > 0.9][: self.capacity // 2] if number == 0 else order[:0]
            nonnegative = model.signs == 1 or (model.signs == 2 and number % 3 == 1)
            sums = np.zeros((3, len(b)), b.dtype)
            log_joint, noise_var, signs, by_column, crowded = run_chain(
                self.columns, self.gram, y, b, order, model, start, nonnegative,
                self.burn_in, self.sweeps, self.task.h, random, sums,
            )  # fmt: skip
            support = sums[2].real.clip(1e-12, 1 - 1e-12)
            entropy = -(support * np.log(support) + (1 - support) * np.log1p(-support)).sum()
            moments = (sums[0], sums[1].real, sums[2].real)
            chains.append(
                _Chain(*moments, noise_var, signs, by_column, crowded, log_joint + entropy)
            )
            if len(chains) >= _LEAST_CHAINS and self.task.N > _TINY and _confirmed(chains):
                break
        return _pooled(chains)

    def _model(self, size: float) -> Model:
        task = self.task
        request = task.request
        noise_var = max((request.noise_var or 0) / size**2, _LEAST_NOISE / task.M)
        given = None if request.prior is None else request.prior.components
        if given is None:
            by_column = np.where(self.relative > 1e-15, 1.0, self.relative**2)
            units = [by_column if each else self.relative**2 for each in unit_hypotheses(task)]
            grid = _SNR_GRID
            weights = np.zeros(0)
            signs = 1 if request.nonnegative else 0 if task.y.is_complex() else 2
        else:
            scale = 1 if given.scale is None else given.scale.numpy(force=True)
            units = [(self.norms * scale / size) ** 2]
            grid = np.array(given.variances)
            weights = np.array(given.weights)
            signs = int(given.nonnegative)
        unknown = request.noise_var is None
        return Model(grid, weights, np.array(units), noise_var, unknown, signs, self.capacity)


def _confirmed(chains: list[_Chain]) -> bool:
    """Whether the best chain has rivals in evidence, and all of them agree with it."""
    best, *others = sorted(chains, key=lambda chain: -chain.evidence)
    if best.crowded > _CROWDED:
        return True
    rivals = [other for other in others if other.evidence > best.evidence - _RIVAL]
    return bool(rivals) and all(_agrees(rival, best) for rival in rivals)


def _agrees(chain: _Chain, best: _Chain) -> bool:
    """Whether a chain's mean lies within the uncertainty of the best."""
    return np.sum(abs(chain.mean - best.mean) ** 2) <= np.sum(best.square - abs(best.mean) ** 2)


def _pooled(chains: list[_Chain]) -> _Chain:
    evidences = torch.tensor([chain.evidence for chain in chains])
    weights = log_odds(evidences - evidences.max()).softmax(0).numpy()
    pooled = _Chain._make(np.average(part, 0, weights) for part in zip(*chains, strict=True))
    # One chain's chance excursion can outweigh the whole error of a precise answer. So a small
    # minority widens the variance, and leaves the mean alone.
    agreeing = weights * [_agrees(chain, chains[weights.argmax()]) for chain in chains]
    if agreeing.sum() < 1 - _MINORITY:
        return pooled
    mean = np.average([chain.mean for chain in chains], 0, agreeing)
    square = pooled.square + 2 * (mean.conj() * (mean - pooled.mean)).real
    return pooled._replace(mean=mean, square=square)
