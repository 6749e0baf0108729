"""What the user says of how y was measured, checked against y."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_choice, check_number
from unfolded_vamp.core.conversion import as_mask, as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import hosted, widened
from unfolded_vamp.likelihoods.base import Likelihood, check_likelihood

_QUIETEST = 1e-10  # of a signal's typical noise variance. Exact rows would need infinite weights


@dataclass(frozen=True)
class MeasurementModel:
    """The tensors have the shape of y, but for a last axis of 1 in `levels`.

    Attributes:
        noise_var: the mean of the given variances, or None.
        levels: each signal's typical noise variance, if they differ.
        weights: the root of a signal's level over each entry's variance, and 0 where an entry is
            not observed. None if all are 1.
        real: whether x is real.
    """

    noise_var: float | None
    levels: Tensor | None = None
    weights: Tensor | None = None
    intercept: bool = False
    real: bool = False
    likelihood: Likelihood | None = None

    def row_weights(self, y: Tensor) -> Tensor:
        """The weight of each measurement, in the shape (B, S, M) of y."""
        return (
            y.real.new_ones(()).expand(y.shape)
            if self.weights is None
            else self.weights.reshape(y.shape)
        )

    def noise_per_signal(self, y: Tensor) -> Tensor | None:
        """The noise variance of each signal as (B, S, 1), or None if it was not given."""
        if self.levels is not None:
            return self.levels.reshape(*y.shape[:2], 1)
        return (
            None if self.noise_var is None else y.real.new_full((*y.shape[:2], 1), self.noise_var)
        )


def checked_measurements(
    y: Any, noise_var: Any, observed: Any, intercept: bool, real: bool, likelihood: Any
) -> tuple[Tensor, MeasurementModel]:
    """y as a finite tensor in double precision, and its measurement model."""
    check_choice("intercept", intercept, (False, True))
    check_choice("real", real, (False, True))
    check_likelihood(likelihood)
    y = as_tensor("y", y, gaps=observed is not None).detach()
    y = widened(hosted(y))
    seen = None if observed is None else _like(y, "observed", as_mask("observed", observed))
    if seen is not None:
        y = _filled(y, seen, intercept)
    if not all_finite(y):
        place = (~y.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"y{place} is {y[tuple(place)].item()}: replace values that are not finite, or mark "
            "them as missing with observed=np.isfinite(y)."
        )
    if likelihood is not None:
        likelihood.check(y)

    levels = None
    weights = None if seen is None or seen.all() else seen.to(y.real.dtype)
    if noise_var is None or not (
        getattr(noise_var, "ndim", 0) or isinstance(noise_var, list | tuple)
    ):
        noise_var = None if noise_var is None else check_number("noise_var", noise_var, at_least=0)
    else:
        variances = _like(y, "noise_var", as_tensor("noise_var", noise_var, gaps=True).detach())
        noise_var, levels, weights = _uneven(variances, seen)
    return y, MeasurementModel(noise_var, levels, weights, intercept, real, likelihood)


def _like(y: Tensor, name: str, values: Tensor) -> Tensor:
    try:
        return values.to(y.device).expand(y.shape)
    except RuntimeError:
        shapes = [(y.shape[-1],), (*y.shape[:-1], 1), tuple(y.shape)] if y.dim() else [(), (), ()]
        raise InputError(
            f"{name} has the shape {tuple(values.shape)}, which does not broadcast against y: give "
            f"{shapes[0]} for each row of A, {shapes[1]} for each signal, or {shapes[2]} for both."
        ) from None


def _filled(y: Tensor, seen: Tensor, intercept: bool) -> Tensor:
    """Gaps take observed values of their signal in turn, so that they change no statistic of y."""
    counts = seen.sum(-1, keepdim=True)
    if counts.numel() and counts.min() <= intercept:
        raise InputError(
            f"Signal {int(counts.argmin())} has {int(counts.min())} observed entries: observed "
            "must be True where y was measured. Leave out signals that have too few."
        )
    places = (~seen).byte().argsort(dim=-1, stable=True)
    return torch.where(seen, y, y.gather(-1, places.gather(-1, (~seen).cumsum(-1) % counts)))


def _uneven(variances: Tensor, seen: Tensor | None) -> tuple[float, Tensor | None, Tensor | None]:
    """The mean, the levels and the weights."""
    seen = torch.ones_like(variances, dtype=torch.bool) if seen is None else seen
    given = variances[seen]
    if given.is_complex() or not (given.isfinite() & (given >= 0)).all():
        raise InputError(
            "noise_var must be real, finite and at least 0 wherever y is observed. To leave "
            "entries out, use observed."
        )
    variances = variances.double()
    levels = torch.where(seen & (variances > 0), variances, torch.nan).nanmedian(-1, True).values
    relative = (variances / levels).nan_to_num(1).clamp_min(_QUIETEST)
    weights = torch.where(seen, relative.rsqrt(), 0)
    return float(given.mean()), levels.nan_to_num(0), None if (weights == 1).all() else weights
