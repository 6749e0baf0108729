"""A limit on what one signal adds to the gradient of d and e, or of a controller.

Near the edge of what can be recovered, a few signals of a batch wander chaotically. Their gradients
are thousands of times the others', and point anywhere. Clipping the sum would keep only that noise.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.controlled import Memory
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.state import Step

# In the logarithms of d and e. A whole batch without such signals has about this norm.
_LARGEST_NORM = 0.05
_OUTLYING = 3.0  # times the norm that nine of ten signals stay below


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


@contextmanager
def clipped_states(network: UnfoldedVAMP) -> Iterator[None]:
    """Within this, a controlled layer holds back outlying signals' gradients from earlier ones."""

    def note(layer: Any, arguments: Any, step: Step) -> None:
        memory, belief = step.state.memory, step.state.to_linear
        if isinstance(memory, Memory) and memory.hidden is not None and belief.mean.requires_grad:
            # These factors take the units out of each gradient.
            precision = belief.precision.detach()
            belief.mean.register_hook(partial(_clipped, precision.rsqrt(), (2, 3)))
            belief.precision.register_hook(partial(_clipped, precision, (2, 3)))
            if memory.hidden.requires_grad:
                memory.hidden.register_hook(partial(_clipped, 1.0, (1, 3)))

    with ExitStack() as hooks:
        for layer in set(network.layers) if network.controller is not None else ():
            hooks.enter_context(layer.register_forward_hook(note))
        yield


def _clipped(
    factor: Tensor | float, axes: tuple[int, int], gradient: Tensor | None
) -> Tensor | None:
    if gradient is None:
        return None
    norms = torch.linalg.vector_norm(gradient * factor, dim=axes, keepdim=True)
    usual = norms.flatten().nan_to_num(math.inf).kthvalue(math.ceil(0.9 * norms.numel())).values
    shares = (_OUTLYING * usual / norms.clamp_min(1e-30)).clamp_max(1)
    return torch.where(norms.isfinite(), gradient * shares, 0)
