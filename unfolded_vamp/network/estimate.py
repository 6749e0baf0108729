"""What a network returns."""

from typing import Any, NamedTuple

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


class SymbolEstimate(Estimate):
    """It holds its `llr` beside the tuple, which programs unpack into four names."""

    @classmethod
    def of(cls, parts: tuple[Any, ...], llr: Tensor) -> "SymbolEstimate":
        estimate = cls(*parts)
        vars(estimate)["_llr"] = llr
        return estimate
