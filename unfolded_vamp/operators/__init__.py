"""What users write or pass as A."""

import sys

from unfolded_vamp.linalg import lanczos, lmmse
from unfolded_vamp.operators import base
from unfolded_vamp.operators import convert as convert  # which tells `@` of other libraries' types

# Pickles and `estimator` hooks of version 0.2 name classes by these paths.
for _name, _module in {"composed": base, "lmmse": lmmse, "probes": lanczos}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
