"""How much of y an estimate may leave unexplained, before it contradicts the stated noise."""

import math
from typing import Any

DEVIATIONS = 4.5  # of any test statistic: one false alarm in 300,000
NEAR = 0.1  # of its variance, by which an estimate may miss its fixed point without harm


def allowed_misfit(M: int) -> float:
    """How far ‖y − A x̂‖² / σn² may go: the far tail of a χ², times 1.5 for a rough σn²."""
    return 1.5 * (M + DEVIATIONS * (math.sqrt(2 * M) + 2))


# Of the energy of y. A network's clipping bounds leave a misfit near 1e-6, even without noise.
ROUNDING_SHARE = 1e-6 * allowed_misfit(1)


def allowed_residual(noise: Any, y_energy: Any, doubt: Any) -> Any:
    """The largest ‖y − A x̂‖² of a network's sound estimate. It takes tensors or numbers.

    Args:
        noise: σn² times `allowed_misfit(M)`.
        y_energy: ‖y‖².
        doubt: the share of the energy of x by which the estimate may be off.
    """
    return noise + (doubt + ROUNDING_SHARE) * y_energy
