"""One step's loss: run the network on a batch, and score its layers."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.scores import SOLVED
from unfolded_vamp.network.backends.choice import in_training
from unfolded_vamp.network.estimate import Estimate
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.losses import log_error
from unfolded_vamp.priors.network_prior import NetworkPrior
from unfolded_vamp.training.clipping import clipped_schedule, clipped_states
from unfolded_vamp.training.honest_loss import dishonesty, log_errors
from unfolded_vamp.training.losses import SPLITTING, Loss, Split, own_loss, scored_rows
from unfolded_vamp.training.recipe import TrainingSettings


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
