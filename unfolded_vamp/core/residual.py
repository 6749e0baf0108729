"""The one check of a residual: whether ‖y − A x̂‖² agrees with the noise in M measurements.

Under Gaussian noise of the variance σn², the true x leaves σn² times a χ² variable. An estimate
may leave more, by a leeway that its solver states: its own expected error, and rounding.
Each function takes tensors or numbers.
"""

import math
from typing import Any

DEVIATIONS = 4.5  # of any test statistic: one false alarm in 300,000
NEAR = 0.1  # of its variance, by which an estimate may miss its fixed point without harm


def chi_square_bound(M: int) -> float:
    """The far tail of a χ² with M degrees of freedom, times 1.5 since σn² is seldom exact."""
    return 1.5 * (M + DEVIATIONS * (math.sqrt(2 * M) + 2))


def explains_y(residual: Any, M: int, noise_var: Any, leeway: Any = 0.0) -> Any:
    """Whether `residual`, which is ‖y − A x̂‖², is within the bound. NaN never is."""
    return residual <= chi_square_bound(M) * noise_var + leeway


# Of the energy of y. A network's clipping bounds leave a residual near 1e-6, even without noise.
_ROUNDING_SHARE = 1e-6 * chi_square_bound(1)


def network_leeway(y_energy: Any, doubt: Any) -> Any:
    """The leeway of a network's estimate, which may be off by the share `doubt` of its energy."""
    return (doubt + _ROUNDING_SHARE) * y_energy
