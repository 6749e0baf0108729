"""The interface of all solvers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from unfolded_vamp.recovery.problem import CHUNK_ENTRIES, Problem
from unfolded_vamp.recovery.solution import Flag, Solution


class Solver(ABC):
    """An algorithm that `recover` can call. It holds no state.

    Attributes:
        name: what `Recovery.method` says.
        takes_matrices: whether it takes a batch of matrices at once, and not one by one.
    """

    name: str
    takes_matrices = False

    @abstractmethod
    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        """One solution for each hypothesis on x. `earlier` is the best so far."""

    def can_solve(self, problem: Problem) -> bool:
        """Whether it suits this prior and this matrix, at a bearable cost."""
        return True

    def chunk_size(self, problem: Problem) -> int:
        """The most signals that it takes at once."""
        return CHUNK_ENTRIES // problem.N

    def coherence_limit(self, problem: Problem) -> float | None:
        """The correlation of columns past which its variances are too small, if there is one."""
        return None


Solvers = Sequence[
    tuple[Solver, Flag]
]  # solvers in their order, each with the flags that call for it
