"""A network's settings beside its weights, so that `load_state_dict` can tell a mismatch."""

import json
import warnings
import zlib
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.network.layer import CLIPPINGS, DAMPINGS
from unfolded_vamp.priors.base import Prior

VARIANCES = ("average", "individual")
SWITCHES: dict[str, tuple[Any, ...]] = {
    "variances": VARIANCES,
    "equalize": (False, True),
    "damping": DAMPINGS,
    "clipping": CLIPPINGS,
}


def encoded(network: Any) -> Tensor:
    """One row per layer. It holds small whole numbers, which survive averaging and casting."""
    checksum = _checksum(network.prior)
    rows = [
        [
            VARIANCES.index(network.variances),
            int(network.equalize),
            DAMPINGS.index(layer.damping),
            CLIPPINGS.index(layer.clipping),
            *checksum,
        ]
        for layer in network.layers
    ]
    return torch.tensor(rows, dtype=torch.float64)


def mismatches(network: Any, stored: Tensor) -> list[str]:
    """The switches in which `stored` differs. Another prior is a fair choice, and only warns."""
    pairs = list(
        zip(encoded(network).long().tolist(), stored.round().long().tolist(), strict=False)
    )
    found = {
        name: f"{name}={choices[theirs[k]]} (this network has {name}={choices[ours[k]]})"
        for k, (name, choices) in enumerate(SWITCHES.items())
        for ours, theirs in pairs
        if ours[k] != theirs[k]
    }
    if any(ours[len(SWITCHES) :] != theirs[len(SWITCHES) :] for ours, theirs in pairs):
        warnings.warn(
            "These weights come from a network with another prior, and this one keeps its own: "
            f"{network.prior.summary()}. load_checkpoint restores the prior too.",
            stacklevel=2,
        )
    return list(found.values())


def _checksum(prior: Prior) -> bytes:
    try:
        fields = {key: value for key, value in prior.stored().items() if key != "state"}
    except (InputError, TypeError):  # it cannot be stored, so only its class is compared
        fields = {}
    return zlib.crc32(json.dumps([type(prior).__name__, fields], default=str).encode()).to_bytes(4)
