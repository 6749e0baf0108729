"""What a network returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """The posterior of every entry of x, in the batch shape of y.

    Attributes:
        mean: the estimate of x.
        variance: its expected squared error, per entry also with average variances.
        support_probability: the probability that an entry is not zero.
        layer_means: with `all_layers=True`, the mean after each layer, along a new first axis.
    """

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    layer_means: Tensor | None = None

    @property
    def llr(self) -> Tensor | None:
        """With `Discrete.qam`, ln P(1) / P(0) for each bit of each entry, along a new last axis."""
        return getattr(self, "_llr", None)

    @property
    def explains_y(self) -> Tensor | None:
        """For each signal, whether the residual y − A x̂ agrees with the stated noise.

        With a likelihood, it only says that the estimate has not run away. It is None where the
        check is skipped: in the training module's steps, and in an exported or compiled graph.
        """
        return getattr(self, "_explains_y", None)

    @property
    def prior_loss(self) -> Tensor | None:
        """In a training, a term for each entry that the prior has computed for its own loss."""
        return getattr(self, "_prior_loss", None)

    def to(self, device: torch.device | str, **options: Any) -> "Estimate":
        """The same estimate on another device."""
        return mapped(self, lambda part: part.to(device, **options))


class DetailedEstimate(Estimate):
    """It holds `llr` and `explains_y` beside the tuple, which programs unpack into four names."""

    def _replace(self, **changes: Any) -> "DetailedEstimate":
        other = super()._replace(**changes)
        vars(other).update(vars(self))
        return other


SymbolEstimate = DetailedEstimate  # the name in older pickles


def with_details(estimate: Estimate, **details: Tensor | None) -> Estimate:
    """The estimate, with an `llr` or an `explains_y` in addition to what it has."""
    detailed = DetailedEstimate(*estimate)
    vars(detailed).update(getattr(estimate, "__dict__", {}))
    vars(detailed).update({f"_{name}": value for name, value in details.items()})
    return detailed


def mapped(estimate: Estimate, change: Callable[[Tensor], Tensor]) -> Estimate:
    """The estimate with `change` applied to each of its tensors."""

    def changed(part: Any) -> Any:
        return None if part is None else change(part)

    return with_details(
        Estimate(*map(changed, estimate)),
        llr=changed(estimate.llr),
        explains_y=changed(estimate.explains_y),
    )
