"""A limit on what one signal adds to the gradient of d and e.

Near the edge of what can be recovered, a few signals of a batch wander chaotically. Their gradients
are thousands of times the others', and point anywhere. Clipping the sum would keep only that noise.
"""

import torch
from torch import Tensor

from unfolded_vamp.network.stack import UnfoldedVAMP

# In the logarithms of d and e. A whole batch without such signals has about this norm.
_LARGEST_NORM = 0.05


def clipped_schedule(network: UnfoldedVAMP, matrices: int, signals: int) -> Tensor:
    """The network's d and e, for each signal, in the shape (2, layers, matrices, signals, 1)."""
    values = torch.stack([network.d, network.e])[..., None, None, None]
    schedule = values.expand(-1, -1, matrices, signals, 1)

    def clip(gradient: Tensor) -> Tensor:
        norms = (gradient * values.detach()).norm(dim=(0, 1), keepdim=True)
        return torch.where(norms.isfinite(), gradient * (_LARGEST_NORM / norms).clamp_max(1), 0)

    if schedule.requires_grad:
        schedule.register_hook(clip)
    return schedule
