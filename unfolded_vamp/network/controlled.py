"""The estimators of a network with `variances="adaptive"`, where its controller is at work.

Each entry has its own variance. Means have the shape (K, G, L, N) and variances (K, G, 1, N), for G
groups of L snapshots on each of K matrices. A signal by itself is a group of one. All is in double
precision, for columns of unit norm and groups of unit power. docs/algorithm.md has the mathematics.
"""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import half_dimension, hosted, mean_power, power, widened
from unfolded_vamp.linalg.covariance_form import Whitened, whitened
from unfolded_vamp.linalg.neighbourhood import Neighbourhood
from unfolded_vamp.network import crowded
from unfolded_vamp.network.clusters import Clustered, cluster_posterior
from unfolded_vamp.network.controller import Controller, Controls
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import (
    BernoulliGaussian,
    IfActive,
    if_active,
    is_spike_and_slab,
)
from unfolded_vamp.priors.preprocessing import LinearModel
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity, first_rho, signal_power

LEAST_NOISE = 1e-9  # of the power of y. Below, the covariance of y cannot be factorised reliably
FIRST_NOISE = 0.03  # of the power of y, where the noise is unknown. It falls faster than it rises
NOISE_STEP = 0.7  # of MacKay's update, in the logarithm
SLABS = (1e-20, 1e12)  # over the power of y. The lower end stands for an entry that must be zero
SHARES = (1e-12, 1 - 1e-8)  # of an entry's variance that y removes, so that step 3 cannot cancel
LEAST_VARIANCE = 1e-4  # of an active entry's, so that no entry is ever taken as known
MOST_ODDS = 20.0  # in the logarithm, before the controller's shift, which can thus overrule them
MOST_STATED_ODDS = 15.0  # the same for a result. No training could vouch for more
MOST_HIDDEN = 2e5  # times the noise and the doubt. A larger error of an entry would show in y
CLUSTERS_EVERY = 3  # layers, counted from the last. In every layer they take twice the time


class Memory(NamedTuple):
    """What a layer leaves for the next, beside its belief.

    Attributes:
        hidden: the controller's state.
        estimate: the layer's posterior.
        rho: the prior's sparsity, as given or as estimated so far.
        variance: the same for the variance of the non-zeros of x.
        slab: each entry's variance if it is not zero, as the layer took it.
        active_power: the power that the layer expects of each entry if it is not zero.
        noise_var: as given or as estimated so far.
        noise_factor: the next layer's e in step 1.
        is_last: whether no layer follows.
    """

    hidden: Tensor | None
    estimate: Posterior
    rho: Tensor
    variance: Tensor
    slab: Tensor
    active_power: Tensor
    noise_var: Tensor
    noise_factor: Tensor
    is_last: bool = False


class ControlledEstimators(Estimators):
    """What all layers share, for a dense A and a `BernoulliGaussian` or an `UnknownSparsity`.

    Args:
        reviews: whether crowded groups get a second answer, which no gradient passes through.
    """

    def __init__(
        self, model: LinearModel, prior: Prior, controller: Controller, layers: int, reviews: bool
    ) -> None:
        assert model.A.dense is not None
        self.A, self.N, self.prior, self.like = model.A, model.A.shape[-1], prior, model.y
        self.controller, self.layers = controller, layers
        self.reviews = reviews and model.snapshots > 1 and model.A.shape[-2] < self.N
        self.around: Neighbourhood = model.A.dense.neighbourhood
        self.knows_prior = is_spike_and_slab(prior)
        self.estimates_noise = not self.knows_prior and cast(UnknownSparsity, prior).estimates_noise

        y = widened(hosted(model.y)).unflatten(1, (-1, model.snapshots))
        noise_var = widened(hosted(model.noise_var))[:, :: model.snapshots, None]
        y_power = power(y.detach()).mean((2, 3), keepdim=True)
        noise_var = FIRST_NOISE * y_power if self.estimates_noise else noise_var
        total = y_power + noise_var.detach()
        total = torch.where(total > 0, total, 1)
        self.y = y * total.rsqrt()
        self.y_power = y_power / total
        self.noise_var = (noise_var / total).clamp_min(LEAST_NOISE)
        self.to_x = total.sqrt() / self.around.norms
        self.squares = power(self.around.norms) / power(self.around.norms).mean(-1, keepdim=True)
        self.freedom = model.snapshots * half_dimension(y)

        # Of a tall matrix, only the noise reaches the directions outside its columns.
        self.M, self.outside = y.shape[-1], torch.zeros_like(total)
        if (U := self.around.U) is not None:
            inside = self.y @ U[:, None].conj()
            rest = (self.y - inside @ U[:, None].mT).detach()
            self.y, self.outside = inside, mean_power(rest).sum(-1, keepdim=True)
        self.first = self._first_memory()

    def _first_memory(self) -> Memory:
        if self.knows_prior:
            rho, variance = cast(BernoulliGaussian, self.prior).as_tensors(self.noise_var, self.N)
            variance = variance * (rho > 0) / (power(self.to_x) * self.squares)
        else:
            rho = torch.full_like(self.noise_var, first_rho(self.M, self.N))
            seen = signal_power(self.y_power, self.noise_var.detach(), self.M * self.freedom)
            variance = seen * self.M / (self.N * rho)
        slab = (variance * self.squares).clamp(*SLABS)
        zeros = self.y.new_zeros(*self.y.shape[:3], self.N)
        estimate = Posterior(zeros, rho.clamp_min(1e-6) * slab, rho.expand_as(slab))
        one = torch.ones_like(self.noise_var)
        return Memory(None, estimate, rho, variance, slab, slab, self.noise_var, one)

    @property
    def stalled(self) -> bool:
        return False

    def initial_belief(self) -> Belief:
        return Belief(self.first.estimate.mean, self.first.estimate.variance.reciprocal())

    def initial_measurements(self, belief: Belief) -> None:
        return None

    def in_layer(self, index: int, prior: Prior, state: State) -> "ControlledLayer":
        return ControlledLayer(self, index, state)

    def posterior_of(self, step: Step) -> tuple[Tensor, ...]:
        """A layer's result, with the variances and probabilities that the controller vouches for.

        The layers' own are tuned to steer the iteration, and know nothing of its failures.
        """
        memory: Memory = step.state.memory
        assert memory.hidden is not None
        mean, variance, p = step.posterior
        variance, active, slab = (
            variance.detach(),
            memory.active_power.detach(),
            memory.slab.detach(),
        )
        odds = p.detach().logit(math.exp(-MOST_ODDS))
        features = torch.cat([odds / 5, _logarithm(variance / active)], 2)
        own, near, far, slope, shift = self.controller.doubts(memory.hidden, features)
        odds = odds * slope.tanh().exp() + 4 * shift
        p = self.obeyed(_soft_clipped(odds, MOST_STATED_ODDS).sigmoid())
        # If the support is wrong, an entry is off by what it would be, or by a typical non-zero.
        off = active * (3 * near.tanh() - 1).exp() + slab * (6 * far.tanh() - 6).exp()
        off = off.minimum(
            MOST_HIDDEN * (memory.noise_var.detach() + variance.mean(-1, keepdim=True))
        )
        variance = variance * (4 * own.tanh()).exp() + (p * (1 - p)).detach() * off

        posterior, self.last_noise = Posterior(mean, variance, p), memory.noise_var
        if self.reviews and memory.is_last:
            posterior = self._reviewed(posterior)
        mean, variance, p = posterior.scaled(self.to_x * (self.first.rho > 0))
        real = self.like.real
        return mean.flatten(1, 2).to(self.like), *(
            part.expand(mean.shape).flatten(1, 2).to(real) for part in (variance, p)
        )

    def _reviewed(self, posterior: Posterior) -> Posterior:
        A = self.around.columns.detach()
        first = Posterior(*(part.detach() for part in posterior))
        y, noise_var = self.y.detach(), self.last_noise.detach().clone()
        allowed = (self.first.rho > 0).expand_as(first.variance)
        least_noise = LEAST_NOISE if self.estimates_noise else None
        posterior = Posterior(*(part.clone() for part in posterior))
        for k, wanted in enumerate(crowded.is_crowded(A, y, first, noise_var)):
            if not wanted.any():
                continue
            place = (slice(k, k + 1), wanted.nonzero()[:, 0])
            ours = Posterior(*(part[place] for part in first))
            second, noise, is_better = crowded.second_answer(
                A[place[0]], y[place], ours, noise_var[place], least_noise, allowed[place]
            )
            for whole, part in zip((*posterior, noise_var), (*second, noise), strict=True):
                whole[k, place[1][is_better[0]]] = part[is_better]
        self.last_noise = noise_var
        return posterior._replace(support_probability=self.obeyed(posterior.support_probability))

    @property
    def found_noise(self) -> Tensor:
        """The noise variance of each group (K, G) after the last `result`, in the units of y."""
        return (self.last_noise * power(self.to_x * self.around.norms))[..., 0, 0]

    def obeyed(self, p: Tensor) -> Tensor:
        """Where the prior is certain, nothing overrules it."""
        rho = self.first.rho
        return torch.where((rho == 0) | (rho == 1), rho, p) if self.knows_prior else p


class ControlledLayer(Estimators):
    """What one call of one layer gets. The layer calls `estimate`, `controls` and `denoise`."""

    def __init__(self, shared: ControlledEstimators, index: int, state: State) -> None:
        self.shared = shared
        self.index = index
        self.belief = state.to_linear
        self.memory: Memory = state.memory or shared.first
        self.log_odds = self.memory.rho.logit(math.exp(-2 * MOST_ODDS) + 1e-16)
        self.slab = (self.memory.variance * shared.squares).clamp(*SLABS)
        self.solved: Whitened | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.shared, name)

    def given(self, state: State) -> "ControlledLayer":
        """These estimators for a state that a subclass of `VAMPLayer` may have changed."""
        self.belief = state.to_linear
        return self

    def estimate(self, belief: Belief, measured: Belief | None, e: Tensor) -> Belief:
        """Step 1: the linear estimate, under e times the noise."""
        variance = belief.precision.reciprocal()
        self.used_noise = (self.memory.noise_var * e).clamp_min(LEAST_NOISE)
        columns = self.shared.around.columns
        self.solved = whitened(columns, self.shared.y, belief.mean, variance, self.used_noise)
        self.share = (variance * self.solved.s).clamp(*SHARES)
        return Belief(belief.mean + variance * self.solved.q, belief.precision / (1 - self.share))

    def controls(self, to_prior: Belief) -> Controls:
        """Ask the controller, given what the measurements say about each entry."""
        if self.solved is None:  # a layer of the user's own has made its estimate without ours
            self.estimate(self.belief, None, self.memory.noise_factor)
        assert self.solved is not None
        shared, last, precision = self.shared, self.memory.estimate, to_prior.precision
        active = if_active(to_prior, self.slab)
        odds = self.log_odds + active.log_ratio
        p = shared.obeyed(_soft_clipped(odds, MOST_ODDS).sigmoid())
        plain = p * active.mean
        self.clustered = self._clustered(self.solved)

        seen, count = mean_power(to_prior.mean), p.sum(-1, keepdim=True)
        ratios = [
            seen * precision + 1,
            seen / self.slab + 1e-8,
            self.slab * precision,
            precision / self.belief.precision,
            precision * self.used_noise,
            mean_power(plain - last.mean) * precision + 1,
            mean_power(self.solved.q) * self.belief.precision.reciprocal() / self.share + 1e-4,
            mean_power(self.belief.mean) * self.belief.precision + 1e-4,
            self.memory.slab / self.slab,
        ]
        others = [odds.asinh() / 2, p, last.support_probability, self.share]
        others.append(self.log_odds.clamp(-12, 12).expand_as(p) / 4)
        of_clusters = p.new_zeros(*p.shape[:2], 4, p.shape[-1])
        if self.clustered is not None:
            (mean, _, support), coverage = self.clustered
            apart = _logarithm(mean_power(mean - plain.detach()) * precision.detach() + 1)
            parts = [support.logit(1e-6) / 5, support, apart, torch.ones_like(p)]
            of_clusters = torch.cat(parts, 2) * (coverage / (coverage + 0.01)).sqrt()
        entries = torch.cat([_logarithm(torch.cat(ratios, 2)), *others, of_clusters], 2)

        expected = self.memory.rho.expand_as(p).sum(-1, keepdim=True)
        ratios = [
            self.solved.squared_residual + 1e-4,
            self._noise_seen(self.solved) / self.used_noise + 1e-4,
            (count + 0.5) / (expected + 0.5),
            (count + 0.5) / self.shared.y.shape[-1],
            self.used_noise,
        ]
        facts = [math.log(shared.freedom) / 2, self.index / max(1, shared.layers - 1)]
        facts += [shared.knows_prior, shared.estimates_noise, shared.y.is_complex()]
        constant = count.new_tensor(facts)[:, None].expand(*count.shape[:2], -1, 1)
        groups = torch.cat([_logarithm(torch.cat(ratios, 2)), constant], 2)

        around = shared.around
        self.hidden, self.chosen = shared.controller(
            self.memory.hidden, entries, groups, around.crowding.mT, around.graphs, p
        )
        if not shared.knows_prior:  # towards one step of EM for this entry alone
            self.slab = self.slab * (_power_of(active) / self.slab) ** self.chosen.own_slab
        self.active = active
        self.least_variance = LEAST_VARIANCE * active.variance
        return self.chosen

    def denoise(self, belief: Belief) -> Posterior:
        """Step 4: the prior with shifted odds times the belief, mixed with the clusters' result."""
        self.active = active = if_active(belief, self.slab)
        odds = _soft_clipped(self.log_odds + active.log_ratio, MOST_ODDS) + self.chosen.shift
        own = active.posterior(self.shared.obeyed(odds.sigmoid()))
        if self.clustered is None:
            return own
        other, coverage = self.clustered
        share = coverage / (coverage + (-self.chosen.trust.clamp(-30, 30)).exp())
        step = other.mean - own.mean
        variance = torch.lerp(own.variance, other.variance, share)
        return Posterior(
            own.mean + share * step,
            variance + share * (1 - share) * mean_power(step),
            torch.lerp(own.support_probability, other.support_probability, share),
        )

    def memory_after(self, posterior: Posterior) -> Memory:
        """The next layer's memory. Without a prior, half a step of EM updates its parameters."""
        assert self.solved is not None
        shared, chosen = self.shared, self.chosen
        rho, variance, noise_var = self.memory.rho, self.memory.variance, self.memory.noise_var
        if not shared.knows_prior:  # half an entry's worth of the old values keeps both above 0
            count = posterior.support_probability.sum(-1, keepdim=True) + 0.5
            energies = (mean_power(posterior.mean) + posterior.variance) / shared.squares
            fitted = (energies.sum(-1, keepdim=True) + 0.5 * variance) / count
            rho = ((rho * count / shared.N).sqrt() * chosen.rho).clamp(0.1 / shared.N, 0.95)
            variance = ((variance * fitted).sqrt() * chosen.variance).clamp(1e-12, SLABS[1])
        if shared.estimates_noise:
            seen = self._noise_seen(self.solved).clamp(LEAST_NOISE, 1)
            noise_var = noise_var * (seen / noise_var) ** NOISE_STEP
        expected = _power_of(self.active)
        noise = (noise_var, chosen.noise)
        is_last = self.index == shared.layers - 1
        return Memory(self.hidden, posterior, rho, variance, self.slab, expected, *noise, is_last)

    def _noise_seen(self, solved: Whitened) -> Tensor:
        """MacKay's estimate: the residual's energy, over the degrees of freedom left in it."""
        noise, shared = self.used_noise.detach(), self.shared
        freedom = noise * solved.trace + (shared.M - shared.y.shape[-1])
        return (noise.square() * solved.residual + shared.outside) / freedom

    def _clustered(self, solved: Whitened) -> Clustered | None:
        if self.index == 0 or (self.shared.layers - 1 - self.index) % CLUSTERS_EVERY:
            return None
        last = self.memory.estimate
        size = (mean_power(last.mean) + self.belief.precision.reciprocal()).detach()
        # An entry counts once it stands three standard deviations out of the noise.
        strength = size / (size + 9 * self.used_noise) * (0.1 + last.support_probability)
        # An entry's own variance has shrunk to what it is now, and would rule out other supports.
        priors = (self.log_odds.expand_as(size), self.memory.slab.maximum(self.slab))
        return cluster_posterior(self.shared.around, solved, self.belief, *priors, strength)


def _power_of(active: IfActive) -> Tensor:
    return mean_power(active.mean) + active.variance


def _soft_clipped(values: Tensor, bound: float) -> Tensor:
    return bound * (values / bound).tanh()


def _logarithm(ratios: Tensor) -> Tensor:
    """As a feature: near 1 for a ratio of 50, and never beyond 4, however odd the problem."""
    return 4 * (ratios.clamp_min(1e-30).log() / 16).tanh()
