"""What `torch.compile` runs, and does not trace."""

import torch

from unfolded_vamp.network.backends.pinning import pin_by_keys

pin_while_compiling = torch.compiler.assume_constant_result(pin_by_keys)
