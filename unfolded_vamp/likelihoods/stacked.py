"""Complex measurements of a real x, whose real and imaginary parts lie one after the other."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.real_form import joined, stacked


@dataclass(frozen=True)
class Stacked(Likelihood):
    """`whole` sees the complex numbers. Each part gets half of their variance."""

    whole: Likelihood

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        mean, variance = self.whole.posterior(joined(y), _about_whole(belief))
        return stacked(mean), variance.tile(2) / 2

    def em_update(self, y: Tensor, belief: Belief, observed: Tensor) -> "Stacked":
        observed = observed.chunk(2, -1)[0]
        return Stacked(self.whole.em_update(joined(y), _about_whole(belief), observed))

    def guess(self, y: Tensor) -> Tensor:
        return stacked(self.whole.guess(joined(y)))

    def outlier_probability(self, y: Tensor, belief: Belief) -> Tensor | None:
        return self.whole.outlier_probability(joined(y), _about_whole(belief))

    @property
    def has_outliers(self) -> bool:
        return self.whole.has_outliers

    @property
    def scale_free(self) -> bool:
        return self.whole.scale_free


def _about_whole(belief: Belief) -> Belief:
    return Belief(joined(belief.mean), belief.precision.chunk(2, -1)[0] / 2)
