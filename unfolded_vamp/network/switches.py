"""A network's settings beside its weights, so that `load_state_dict` can tell a mismatch."""

import json
import warnings
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.migrations.checkpoints import implied_switches
from unfolded_vamp.network.layer import CLIPPINGS, DAMPINGS
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.stored_form import stored_fields

_KEY = "_switches"
VARIANCES = ("average", "individual", "adaptive")
SWITCHES: dict[str, tuple[Any, ...]] = {
    "variances": VARIANCES,
    "equalize": (False, True),
    "damping": DAMPINGS,
    "clipping": CLIPPINGS,
}


def add_to_state_dict(network: nn.Module) -> None:
    """Make the network's `state_dict` hold the switches, and `load_state_dict` compare them."""
    network.register_state_dict_post_hook(_save)
    network.register_load_state_dict_pre_hook(_compare)


def _save(network: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    state[prefix + _KEY] = encoded(network)


def _compare(
    network: Any,
    state: dict[str, Any],
    prefix: str,
    metadata: Any,
    strict: bool,
    missing: list[str],
    unexpected: list[str],
    errors: list[str],
) -> None:
    stored = state.pop(prefix + _KEY, None)
    if stored is not None:
        column = stored[:, list(SWITCHES).index("clipping")].round().long().tolist()
        _follow_guard(network, [CLIPPINGS[index] for index in column])
        if not network.chose_equalize:
            vars(network)["equalize"] = bool(stored[0, list(SWITCHES).index("equalize")].round())
        unexpected += mismatches(network, stored)
    elif implied := implied_switches(state, prefix):
        _follow_guard(network, [implied["clipping"]] * len(network.layers))
        if not network.chose_equalize:
            vars(network)["equalize"] = implied["equalize"]


def _follow_guard(network: Any, stored: list[str]) -> None:
    """Switch the guard on or off as the weights had it, so that they compute what they did."""
    for layer, clipping in zip(network.layers, stored, strict=False):
        if {layer.clipping, clipping} == {"paper", "guarded"}:
            layer.clipping = clipping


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
        fields = {key: value for key, value in stored_fields(prior).items() if key != "state"}
    except (InputError, TypeError):  # it cannot be stored, so only its class is compared
        fields = {}
    return zlib.crc32(json.dumps([type(prior).__name__, fields], default=str).encode()).to_bytes(4)
