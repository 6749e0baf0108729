"""`recover`: the door of the recovery, where input is checked and results are judged."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_number
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, narrowed, widened
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.probes import gaussian
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.recovery.adaptive import Outcome, recover_adaptively
from unfolded_vamp.recovery.trained import check_model, recover_with_model

_UNDETERMINED = 0.25  # an expected error above this share of the energy earns a warning


class RecoveryWarning(RuntimeWarning):
    """Some of the estimates that `recover` returns should not be trusted."""


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`: NumPy arrays, or tensors if A or y was one.

    Attributes:
        x: the estimate, in the batch shape of y.
        variance: the expected squared error of each entry.
        support_probability: the probability that each entry is not zero.
        noise_var: as given, or else as estimated from the whole batch.
        prior: as given, or else as estimated from the whole batch.
        converged: for each signal, whether it reached a fixed point that explains y. Where it did
            not, x is the best iterate.
    """

    x: Any
    variance: Any
    support_probability: Any
    noise_var: float
    prior: Prior
    converged: Any


@torch.no_grad()
def recover(
    A: Any,
    y: Any,
    noise_var: float | None = None,
    prior: Prior | None = None,
    model: UnfoldedVAMP | None = None,
) -> Recovery:
    """Estimate a sparse x from y = A x + n, real or complex, in any units.

    The result is in double precision, unless y is a single-precision tensor.

    Args:
        A: shape (M, N) or (B, M, N), in any form that `as_operator` takes.
        y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices.
        noise_var: the mean of |n|² per measurement. By default it is estimated.
        prior: by default a BernoulliGaussian with estimated parameters, or the model's.
        model: a trained network to run, in place of the adaptive iteration.

    Warns:
        RecoveryWarning: if a signal did not converge, or if y leaves much of x undetermined.
    """
    if noise_var is not None:
        noise_var = check_number("noise_var", noise_var, at_least=0)
    if prior is not None:
        check_prior(prior)
    tensor = next((part for part in (y, A) if isinstance(part, Tensor)), None)
    single = str(getattr(y, "dtype", "")).endswith(("float32", "complex64"))
    A = as_operator(A)
    y = widened(as_tensor("y", y).detach())
    if tensor is not None:
        y = y.to(tensor.device)
    if model is not None:
        check_model(model, A.shape[-2:])
    given = prior if prior or model is None else model.prior
    batch = Batch(A, y, given is not None and given.is_complex)
    _check_units(batch)
    working = prior and prior.working_copy(y.dtype, y.device)
    if model is None:
        matrices = list(batch.A.parts(1))
        outcome = recover_adaptively(matrices, batch.y, batch.N, noise_var, working, single)
    else:
        outcome = recover_with_model(model, batch, noise_var, working)
    _judge(outcome)

    def returned(values: Tensor) -> Any:
        values = values.reshape((*batch.shape, *values.shape[2:]))
        if tensor is None:
            return values.numpy()[()]
        return narrowed(values) if single and values.dtype != torch.bool else values

    x, variance, support = map(returned, outcome.posterior)
    noise_var = outcome.noise_var if noise_var is None else noise_var
    prior = outcome.prior if prior is None or prior.needs_fitting else prior
    return Recovery(x, variance, support, noise_var, prior, returned(outcome.converged))


def _check_units(batch: Batch) -> None:
    """All that follows squares A and y, and divides one by the other."""
    x = gaussian(1, batch.N, batch.y.dtype, batch.y.device)
    gain = float(energy(batch.A.forward(x)).mean() / batch.N)
    if not 1e-200 < gain < 1e200:
        raise InputError("A is zero, or too far from 1 to be squared: check it and its units.")
    largest = float(energy(batch.y).max())
    if batch.y.any() and not (1e-200 < largest / gain < 1e200 and 1e-280 < largest < 1e280):
        raise InputError("y is too far from the scale of A to be squared: check their units.")


def _judge(outcome: Outcome) -> None:
    (mean, variance, support), converged, noise_var, _ = outcome
    if not (all_finite(mean) and all_finite(variance)):
        raise FloatingPointError("The estimate is not finite: leave out the model and the prior.")
    if not converged.all():
        warnings.warn(
            f"{_listed(~converged)} did not converge, so their estimates and variances may be "
            "wrong. The columns of A may be too alike, x too dense, or a given noise_var, prior or "
            "model may not fit.",
            RecoveryWarning,
            stacklevel=4,
        )
    error = variance.sum(-1)
    signal = energy(mean)[..., 0]
    vague = (error > _UNDETERMINED * (error + signal)) & (signal > 0)
    # A weak signal among others is vague for the noise alone, which is no news.
    dense = vague & (error > 10 * noise_var * support.sum(-1))
    if dense.any() or 2 * vague.sum() > vague.numel():
        warnings.warn(
            f"For {_listed(vague)}, the measurements leave over {_UNDETERMINED:.0%} of the energy "
            "of x undetermined: x is too dense or too weak for this matrix. See the variance.",
            RecoveryWarning,
            stacklevel=4,
        )


def _listed(flags: Tensor) -> str:
    places = flags.flatten().nonzero()[:, 0].tolist()
    shown = ", ".join(map(str, places[:5])) + (", …" if len(places) > 5 else "")
    return f"{len(places)} of {flags.numel()} signals (index {shown})"
