"""`recover`: the door of the recovery, where input is checked and results are judged."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.belief import energy
from unfolded_vamp.network.checks import all_finite, check_number
from unfolded_vamp.network.chunks import Batch
from unfolded_vamp.network.matrix import MatrixGroup, narrowed
from unfolded_vamp.network.operators import OrthonormalOperator
from unfolded_vamp.network.priors import Prior
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.recovery.adaptive import Outcome, recover_adaptively
from unfolded_vamp.recovery.inputs import as_matrix, as_tensor
from unfolded_vamp.recovery.iteration import OneMatrix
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
        A: shape (M, N) or (B, M, N), as an array, tensor or SciPy sparse matrix; or an operator.
        y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices.
        noise_var: the mean of |n|² per measurement. By default it is estimated.
        prior: by default a BernoulliGaussian with estimated parameters, or the model's.
        model: a trained network to run, in place of the adaptive iteration.

    Warns:
        RecoveryWarning: if a signal did not converge, or if y leaves much of x undetermined.
    """
    if noise_var is not None:
        noise_var = check_number("noise_var", noise_var, at_least=0)
    if not isinstance(prior, Prior | None):
        raise TypeError("prior must be a Prior, such as BernoulliGaussian(rho=0.05), or None.")
    tensor = next((part for part in (y, A) if isinstance(part, Tensor)), None)
    single = str(getattr(y, "dtype", "")).endswith(("float32", "complex64"))
    A, y = as_matrix(A), as_tensor("y", y)
    if tensor is not None:
        A, y = A.to(tensor.device) if isinstance(A, Tensor) else A, y.to(tensor.device)
    if model is not None:
        check_model(model, A.shape[-2:])
    given = prior if prior or model is None else model.prior
    batch = Batch(A, y, given is not None and given.is_complex)
    outcome, gain = _solve(batch, noise_var, prior, model, single)
    _judge(outcome)

    def returned(values: Tensor) -> Any:
        values = values.reshape((*batch.shape, *values.shape[2:]))
        if tensor is None:
            return values.numpy()[()]
        return narrowed(values) if single and values.dtype != torch.bool else values

    x, variance, support = map(returned, outcome.posterior)
    noise_var = outcome.noise_var * gain**2 if noise_var is None else noise_var
    return Recovery(x, variance, support, noise_var, outcome.prior, returned(outcome.converged))


def _solve(
    batch: Batch,
    noise_var: float | None,
    prior: Prior | None,
    model: UnfoldedVAMP | None,
    single: bool,
) -> tuple[Outcome, float]:
    """Divide A and y by the gain that gives the columns unit norm on average. Return it too."""
    A, y, N = batch.A, batch.y, batch.N
    matrices: list[OneMatrix]
    if isinstance(A, OrthonormalOperator):
        gain, matrices = 1.0, [A]
    else:
        assert isinstance(A, Tensor)
        A = A.reshape(-1, *A.shape[-2:])
        gain = float(energy(A).sum() / (len(A) * N)) ** 0.5
        if not 1e-100 < gain < 1e100:
            raise ValueError("A is zero, or too far from 1 to be squared: check it and its units.")
        A, y = A / gain, y / gain
        matrices = [MatrixGroup(each) for each in A.split(1)]
    if y.any() and not 1e-200 < float(energy(y).max()) < 1e200:
        raise ValueError("y is too far from the scale of A to be squared: check their units.")
    scaled = None if noise_var is None else noise_var / gain**2
    if model is None:
        return recover_adaptively(matrices, y, N, scaled, prior, single), gain
    return recover_with_model(model, A, matrices, y, scaled, prior), gain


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
    error, signal = variance.sum(-1), energy(mean)[..., 0]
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
