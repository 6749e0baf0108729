"""What the methods of `recover` are given."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.operators.bases import Basis
from unfolded_vamp.priors.base import Prior

LEAST_NOISE = 1e-12  # of the power of y: less would leave the layer's clipping bounds in charge
WORKING_POWER = 1e5  # the mean of |x|² while iterating, which leaves the most room in those bounds


class Request(NamedTuple):
    """The arguments of `recover`, but for A and y."""

    noise_var: float | None = None
    prior: Prior | None = None
    nonnegative: bool = False
    max_iter: int = 300
    tol: float = 1e-3
    seed: int = 0
    single: bool = False  # whether y came in single precision
    bands: Bands | None = None
    basis: Basis | None = None  # whose coefficients x is, if the bands are its own
    joint: bool = False
    bar: "tqdm | None" = None

    def announce(self, method: str, signals: int) -> None:
        """Add work to the bar."""
        if self.bar is not None:
            self.bar.total = (self.bar.total or 0) + signals
            self.bar.set_description_str(method, refresh=False)

    def advance(self, signals: int) -> None:
        """Count finished signals on the bar. With 0, it only shows that work goes on."""
        if self.bar is not None:
            self.bar.update(signals)


@dataclass(frozen=True)
class Task:
    """One matrix, and its measurements y of the shape (1, S, M)."""

    A: Matrix
    y: Tensor
    request: Request

    @property
    def M(self) -> int:
        return self.A.shape[-2]

    @property
    def N(self) -> int:
        return self.A.shape[-1]

    @property
    def h(self) -> float:
        """The factor in a Gaussian's exponent."""
        return 1.0 if self.y.is_complex() else 0.5

    @property
    def energies(self) -> Tensor:
        """‖y‖² of each signal."""
        return energy(self.y).flatten()

    def of(self, signals: Tensor) -> "Task":
        return replace(self, y=self.y[:, signals])

    def misfit(self, x: Tensor) -> Tensor:
        """‖y − A x‖² of each signal, for x of the shape (S, N)."""
        return energy(self.y - self.A.forward(x[None])).flatten()


def column_energies(A: Matrix) -> Tensor:
    """Each column's squared norm, in the shape (K, 1, N)."""
    return power(A.norms).reshape(-1, 1, A.shape[-1])
