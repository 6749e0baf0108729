"""The problem y = A u + n that the layers solve, and the way from their result back to x.

For most priors u is x itself. Others take their step in coordinates of their own: whitened ones,
the real and imaginary parts of symbols, or an image of unit power. `Prior.pose_problem` chooses.

y has the shape (K, S, M) for S signals on each of K matrices, and noise_var the shape (K, S, 1).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.real_form import real_measurements
from unfolded_vamp.operators.matrix import Matrix


@dataclass(frozen=True)
class LinearModel:
    """y = A x + n, and what a prior may need to know of the network that will solve it.

    Attributes:
        image_shape: that of x before it is flattened, if it is known.
        is_average: whether the layers keep one variance for all entries.
        has_likelihood: whether y is read through a measurement model.
        is_real_form: whether y holds the real and then the imaginary parts of the given one.
        place: of these matrices and signals among those of the whole call.
        snapshots: how many signals in a row share their support.
    """

    A: Matrix
    y: Tensor
    noise_var: Tensor
    image_shape: tuple[int, ...] | None = None
    is_average: bool = True
    has_likelihood: bool = False
    is_real_form: bool = False
    place: tuple[slice, ...] = ()
    snapshots: int = 1

    def in_real_form(self, A: Matrix) -> "LinearModel":
        """With the real matrix `A`, which gives both parts of the complex measurements."""
        y, noise_var = real_measurements(self.y, self.noise_var)
        return replace(self, A=A, y=y, noise_var=noise_var, is_real_form=True)


class Outcome(NamedTuple):
    """What a layer has found about u.

    Attributes:
        posterior: the layer's estimate.
        to_prior: the belief that the prior was given.
        to_linear: the belief that the next layer would start from.
        memory: what the prior's step returned beside the posterior.
        linear: the layers' LMMSE estimator.
    """

    posterior: Posterior
    to_prior: Belief
    to_linear: Belief
    memory: Any
    linear: LinearEstimator


class Posing:
    """The layers solve `model`. This class leaves it as it was given, so that u is x.

    Attributes:
        is_normalised: whether the units are the prior's own, which the layers must then keep.
    """

    is_normalised = False

    def __init__(self, model: LinearModel) -> None:
        self.model = model

    def start(self) -> Belief | None:
        """The first layer's belief about u. None takes the prior's mean and variance."""
        return None

    def about_x(self, outcome: Outcome) -> tuple[Tensor, ...]:
        """The mean, the variance and the support probability of x.

        The LLRs follow if x has bits, and after them may come a term for the prior's own loss.
        """
        return outcome.posterior


class Context(NamedTuple):
    """What a prior may see of a layer, beside the belief that it is given.

    Attributes:
        layer: the index of the layer, from 0.
        to_linear: the belief that the layer started from.
        posing: the one that the prior chose.
    """

    layer: int
    to_linear: Belief
    posing: Posing
