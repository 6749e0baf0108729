"""The losses that replace a prior's usual one: measurement splitting, and a user's own."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.estimate import Estimate
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.losses import Scored
from unfolded_vamp.training.optimizer import has_many_weights

Loss = Callable[[Estimate, dict[str, Any]], Tensor]
SPLITTING = "splitting"
# Of the rows. More would train the network for a harder problem, and fewer give a noisier loss.
_HELD_OUT = 0.1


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
        """For estimates of the shape (layers, ..., N), relative to the power of the given rows."""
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
    """For each signal. Zero signals have no relative error."""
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
