"""An exponential for Numba's loops, which they can vectorise."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload


def decay(t: Any) -> Any:
    """exp(−t) for t ≥ 0, and 0 where that underflows."""
    return math.exp(-t)


@overload(decay, jit_options={"fastmath": {"contract"}, "error_model": "numpy"})
def _compile_decay(t: Any) -> Any:
    """2ⁿ from its bits, times a series for the rest. The library's exp does not vectorise."""
    single = t == numba.float32
    real: Any
    whole: Any
    real, whole = (np.float32, np.int32) if single else (np.float64, np.int64)
    bias, digits, terms = (127, 23, 7) if single else (1023, 52, 13)
    series = tuple(real((-math.log(2)) ** k / math.factorial(k)) for k in reversed(range(terms)))

    def compiled(t: Any) -> Any:
        exponent = t * real(1 / math.log(2))
        exponent = exponent if exponent < real(bias) else real(bias)
        n = np.int32(exponent + real(0.5))
        rest = exponent - real(n)
        power = real(0)
        for term in series:
            power = power * rest + term
        return power * whole(whole(whole(bias) - whole(n)) << whole(digits)).view(real)

    return compiled
