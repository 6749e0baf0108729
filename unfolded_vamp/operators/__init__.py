"""What users write or pass as A."""

import sys

from unfolded_vamp.linalg import lanczos, lmmse

# Pickles and `estimator` hooks of version 0.2 name classes by these paths.
sys.modules[f"{__name__}.lmmse"] = lmmse
sys.modules[f"{__name__}.probes"] = lanczos
