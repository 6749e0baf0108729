"""The loss of one training step: run the network on a batch, and score its layers.

The usual loss is `log_error` in priors/network_prior.py. This file also has those that replace it:
a user's own, measurement splitting, and that of a network with a controller.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import full_precision, power
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.scores import SOLVED
from unfolded_vamp.network.controlled import Memory
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.run import in_training
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.state import Estimate, Step
from unfolded_vamp.priors.network_prior import NetworkPrior, Scored, log_error
from unfolded_vamp.training.optimizer import has_many_weights
from unfolded_vamp.training.recipe import TrainingSettings

Loss = Callable[[Estimate, dict[str, Any]], Tensor]
SPLITTING = "splitting"
# Of the rows. More would train the network for a harder problem, and fewer give a noisier loss.
_HELD_OUT = 0.1
# Of a group's squared error. At 1, a few failures decide each step. Near 0, they are ignored.
_EXPONENT = 0.75
_HONESTY = 0.1  # its weight beside the error. The variances have weights of their own to learn with
# How far one surprise may outweigh the other signals: up to the inverse of this. At 0 the scores
# would be proper, and their gradient would have no bound.
_CAUTION = 0.03
# In the logarithms of d and e. A whole batch without such signals has about this norm.
_LARGEST_NORM = 0.05
_OUTLYING = 3.0  # times the norm that nine of ten signals stay below


def with_known_prior(network: UnfoldedVAMP, step: Batch) -> UnfoldedVAMP:
    """The network, whose prior has the parameters that the task states for this batch."""
    prior: Any = network.prior  # a task states parameters only to a prior that takes them
    return network.with_prior(prior.with_known(**step.known)) if step.known else network


def estimate_of(
    network: UnfoldedVAMP,
    step: Batch,
    noise_error: float = 1.0,
    all_layers: bool = False,
    part: Inputs | None = None,
) -> Estimate:
    """Through the network's `forward`, so that hooks and subclasses see the training too.

    Args:
        noise_error: the signals get in turn the true noise, this factor more, and this factor less.
        part: the rows that the network may see, if not all.
    """
    batch = step.inputs if part is None else part
    noise_var = step.noise_var
    if noise_error != 1:
        exponents = (torch.arange(step.size).view(batch.shape) // batch.snapshots + 1) % 3 - 1
        noise_var = noise_var * noise_error ** exponents.to(step.y.real)
    options: dict[str, Any] = {"joint": True} if batch.snapshots > 1 else {}
    if step.is_varied and torch.is_grad_enabled():
        options["schedule"] = clipped_schedule(network, *batch.y.shape[:2])
    with in_training(), clipped_states(network):
        return network(*batch.arguments(), noise_var, all_layers, **options)


@dataclass(frozen=True)
class Objective:
    """The loss of `VAMPModule`, which is None for the prior's usual one.

    Attributes:
        is_synthetic: whether the signals are alike in size.
    """

    loss: Loss | str | None
    settings: TrainingSettings
    is_synthetic: bool

    def __call__(
        self, network: UnfoldedVAMP, step: Batch, generator: torch.Generator, index: int
    ) -> Tensor:
        """For the training step with this index, which decides the weights of the layers."""
        if self.loss is None and step.x is None:
            raise InputError(
                f'The batch has no true x: put it under "x", or train with loss="{SPLITTING}".'
            )
        network = with_known_prior(network, step)
        if self.loss is None and step.x is not None and isinstance(network.prior, NetworkPrior):
            prior = network.prior.for_loss(step.x.reshape(*step.inputs.y.shape[:2], -1))
            network = network if prior is network.prior else network.with_prior(prior)
        weights = self.settings.layer_weights(len(network.layers), index)
        split = Split(step.inputs, generator) if self.loss == SPLITTING else None
        with torch.random.fork_rng(devices=[]):  # so that a module's dropout resumes as it was
            torch.set_rng_state(generator.get_state())
            all_layers = any(weights) or callable(self.loss)
            part = None if split is None else split.given
            estimate = estimate_of(network, step, self.settings.noise_error, all_layers, part)
            if callable(self.loss):
                return own_loss(self.loss, estimate, step.as_dict())

        means = estimate.mean[None] if estimate.layer_means is None else estimate.layer_means
        if split is not None:
            with full_precision(means.device.type):
                errors = split.log_error(means)
        elif network.controller is not None:
            return _with_honesty(step, estimate, means, weights)
        else:
            assert step.x is not None
            facts = {"is_synthetic": self.is_synthetic, "floor": SOLVED * step.is_varied}
            scored, prior = scored_rows(means, estimate, step.x, **facts), network.prior
            errors = (
                prior.training_loss(scored)
                if isinstance(prior, NetworkPrior)
                else log_error(scored)
            )
        return errors @ errors.new_tensor([*weights, 1][-len(errors) :])


def _with_honesty(step: Batch, estimate: Estimate, means: Tensor, weights: list[float]) -> Tensor:
    """The loss of a network with a controller."""
    assert step.x is not None
    shape = (len(step.inputs.y), -1, step.inputs.snapshots, step.inputs.N)
    x = step.x.reshape(shape)
    errors = log_errors(means.reshape(len(means), *x.shape), x)
    loss = errors @ errors.new_tensor([*weights, 1][-len(errors) :])
    mean, variance, p = (part.reshape(shape) for part in estimate.posterior)
    return loss + dishonesty(mean, variance, p, x)


def check_loss(loss: Any, network: UnfoldedVAMP) -> None:
    if not (loss is None or loss == SPLITTING or callable(loss)) or isinstance(loss, type):
        raise InputTypeError(
            f'loss must be None, "{SPLITTING}" or a function loss(estimate, batch), not {loss!r}.'
        )
    if loss == SPLITTING and network.likelihood is not None:
        raise InputError(
            "The splitting loss compares y with A x, and so presumes additive noise. With a "
            "likelihood, train on true signals, or write a loss of your own."
        )


def scored_rows(means: Tensor, estimate: Estimate, x: Tensor, **facts: Any) -> Scored:
    """What a prior's loss takes: the signals in rows, without those that are zero."""
    used = nonzero(x)
    rows: Any = slice(None) if used.all() else used
    llr = None if estimate.llr is None else estimate.llr.flatten(0, -3)[rows]
    variance = estimate.variance.flatten(0, -2)[rows]
    facts["prior_loss"] = estimate.prior_loss
    return Scored(means.flatten(1, -2)[:, rows], variance, llr, x.flatten(0, -2)[rows], **facts)


class Split:
    """Measurement splitting (Yaman et al., 2020): recover from some rows, and score on the others.

    The held-out noise is independent of the estimate. So the expected score is the error in
    those rows plus a constant, and no true x is needed.

    Attributes:
        given: the part of the batch that the network may see.
    """

    def __init__(self, inputs: Inputs, generator: torch.Generator) -> None:
        M = inputs.y.shape[-1]
        if M < 2:
            raise InputError("The splitting loss needs at least two measurements of each signal.")
        order = torch.randperm(M, generator=generator).to(inputs.y.device)
        count = max(1, round(_HELD_OUT * M))
        self.inputs = inputs
        self.held_out = order[:count]
        rows = order[count:].sort().values
        A = inputs.A.selected_rows(rows)
        y = inputs.y[..., rows[: A.shape[-2]]].reshape(*inputs.shape, -1)
        self.given = Inputs(A, y, image_shape=inputs.image_shape)

    def log_error(self, estimates: Tensor) -> Tensor:
        """The loss of each layer's estimates (layers, ..., N) on the held-out rows."""
        y = self.inputs.y
        x = estimates.reshape(-1, *y.shape[:2], self.inputs.N).to(y.dtype)
        residual = (torch.stack([self.inputs.A.forward(each) for each in x]) - y)[
            ..., self.held_out
        ]
        tiny = torch.finfo(y.dtype).tiny
        sizes = power(self.given.y.detach()).mean(-1)
        errors = power(residual).mean(-1)[:, sizes > 0] / sizes[sizes > 0]
        return (errors.mean(-1) + tiny).log()


def own_loss(loss: Loss, estimate: Estimate, batch: dict[str, Any]) -> Tensor:
    """A user's loss, checked."""
    value = loss(estimate, batch)
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
        found = f"a {type(value).__name__}"
        if isinstance(value, Tensor):
            found = f"{value.dtype} of the shape {tuple(value.shape)}"
        raise InputError(f"The loss must be a real scalar tensor, such as a mean, and is {found}.")
    if estimate.mean.requires_grad and not value.requires_grad:
        raise InputError("The loss has no gradient: compute it from the estimate, in torch.")
    if not all_finite(value) and all_finite(estimate.mean) and all_finite(estimate.variance):
        raise InputError(
            f"The loss is {value.item()} for a finite estimate: look in it for a division by 0, "
            "or a root or logarithm of what may be negative."
        )
    return value.reshape(())


def nonzero(x: Tensor) -> Tensor:
    """Whether each signal is not zero. A signal of zeros has no relative error."""
    return x.flatten(0, -2).any(-1)


def scorable(means: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates (layers, S, N) and signals (S, N), without the zero signals."""
    means, used = means.flatten(1, -2), nonzero(x)
    x = x.flatten(0, -2)
    return (means, x) if used.all() else (means[:, used], x[used])


def warn_if_unidentifiable(network: UnfoldedVAMP, inputs: Inputs, one_matrix: bool) -> bool:
    M, N = inputs.A.shape[-2:]
    if not (one_matrix and M < N and has_many_weights(network)):
        return False
    warnings.warn(
        "With one matrix, measurements say nothing of x in its null space, and a network with "
        "many weights may learn anything there. Vary A between batches, or use a prior with few "
        "weights, such as a ScaleMixture.",
        stacklevel=2,
    )
    return True


# The loss of a network with a controller: its error, and how honestly it states its doubts.
#
# Signals have the shape (K, G, L, N), for G groups of L snapshots on each of K matrices.


def log_errors(means: Tensor, x: Tensor) -> Tensor:
    """The loss of each layer's estimates (layers, K, G, L, N). Each matrix counts alike."""
    errors = power(means - x).sum((-2, -1)) + _floor(x).sum((-2, -1))
    return errors.pow(_EXPONENT).mean(-1).log().mean(-1) / _EXPONENT


def dishonesty(mean: Tensor, variance: Tensor, p: Tensor, x: Tensor) -> Tensor:
    """A loss that is least where the variance is the expected error, and p the true frequency."""
    floor = _floor(x)
    errors, variance = power(mean.detach() - x) + floor, variance + floor
    of_entries = _deviance(errors, variance, (1, 2, 3))
    of_groups = _deviance(errors.sum((2, 3), True), variance.sum((2, 3), True), (2, 3))

    # Signals without exact zeros have no support to learn from.
    active = (x != 0).to(p.dtype)
    counts = active.sum((1, 2, 3))
    entropy = binary_cross_entropy(p.nan_to_num().clamp(0, 1), active, reduction="none")
    of_support = entropy.sum((1, 2, 3)) / (counts + 1) * (counts < x[0].numel())
    return _HONESTY * (of_entries + of_groups + of_support.mean())


def _deviance(errors: Tensor, variance: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Poisson's deviance, summed over these axes, relative to the size of the sum."""
    size = (variance + _CAUTION * errors).sum(axes).detach()
    return ((variance - errors + errors * (errors / variance).log()).sum(axes) / size).mean()


def _floor(x: Tensor) -> Tensor:
    """For each entry, the squared error that counts as none."""
    typical = power(x).mean((1, 2, 3), keepdim=True) + torch.finfo(x.dtype).tiny / SOLVED
    return (SOLVED * typical).expand(x.shape)


# A limit on what one signal adds to the gradient of d and e, or of a controller.
#
# Near the edge of what can be recovered, a few signals of a batch wander chaotically. Their
# gradients are thousands of times the others', and point anywhere. Clipping the sum would keep only
# that noise.


def clipped_schedule(network: UnfoldedVAMP, matrices: int, signals: int) -> Tensor:
    """The network's d and e, for each signal, in the shape (2, layers, matrices, signals, 1)."""
    values = torch.stack([network.d, network.e])[..., None, None, None]
    schedule = values.expand(-1, -1, matrices, signals, 1)

    def clip(gradient: Tensor) -> Tensor:
        norms = (gradient * values.detach()).norm(dim=(0, 1), keepdim=True)
        return torch.where(norms.isfinite(), gradient * (_LARGEST_NORM / norms).clamp_max(1), 0)

    if schedule.requires_grad:
        schedule.register_hook(clip)
    return schedule


@contextmanager
def clipped_states(network: UnfoldedVAMP) -> Iterator[None]:
    """A block in which controlled layers clip the gradients of outlying signals."""

    def note(layer: Any, arguments: Any, step: Step) -> None:
        memory, belief = step.state.memory, step.state.to_linear
        if isinstance(memory, Memory) and memory.hidden is not None and belief.mean.requires_grad:
            # These factors take the units out of each gradient.
            precision = belief.precision.detach()
            belief.mean.register_hook(partial(_clipped, precision.rsqrt(), (2, 3)))
            belief.precision.register_hook(partial(_clipped, precision, (2, 3)))
            if memory.hidden.requires_grad:
                memory.hidden.register_hook(partial(_clipped, 1.0, (1, 3)))

    with ExitStack() as hooks:
        for layer in set(network.layers) if network.controller is not None else ():
            hooks.enter_context(layer.register_forward_hook(note))
        yield


def _clipped(
    factor: Tensor | float, axes: tuple[int, int], gradient: Tensor | None
) -> Tensor | None:
    if gradient is None:
        return None
    norms = torch.linalg.vector_norm(gradient * factor, dim=axes, keepdim=True)
    usual = norms.flatten().nan_to_num(math.inf).kthvalue(math.ceil(0.9 * norms.numel())).values
    shares = (_OUTLYING * usual / norms.clamp_min(1e-30)).clamp_max(1)
    return torch.where(norms.isfinite(), gradient * shares, 0)
