"""One function for each step between two checkpoint formats. storage/checkpoint.py has today's.

| Format | Added |
|---|---|
| 2 | Priors with weights, and the network's switches in its `state_dict` |
| 3 | Users' own layers, and a trained matrix |
| 4 | A range of problems, a bound on e, and the clipping "guarded" |
| 5 | The controller, a basis, equivariant image weights, public names in configs; no examples |

Optional keys need no step.
"""

import io
from collections.abc import Callable
from typing import Any

import torch

from unfolded_vamp.core.tensors import digest_of
from unfolded_vamp.migrations.configs import with_public_names

Record = dict[str, Any]


def _to_format_5(record: Record) -> Record:
    network = dict(record["network"])
    if isinstance(network.get("calibration"), dict):
        network["calibration"] = with_measurement_range(network["calibration"])
    return record | {"network": network, "config": with_public_names(record["config"])}


_STEPS: dict[int, Callable[[Record], Record]] = {5: _to_format_5}


def upgraded(record: Record) -> Record:
    """The record of a checkpoint in today's format. Its example signals stay, if it has any."""
    for number, step in _STEPS.items():
        if record["format"] < number:
            record = step(record) | {"format": number}
    return record


def with_measurement_range(calibration: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, a calibration had the range of the training's y under another name."""
    return {"y_range" if key == "familiar" else key: each for key, each in calibration.items()}


def implied_settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `VAMPModule` that a training had in effect before they existed."""
    return {} if "e_bound" in checkpoint.get("module_arguments", {}) else {"e_bound": None}


def with_best_cost(state: dict[str, Any]) -> dict[str, Any]:
    """The state of the `Checkpoints` callback. Up to format 3, it chose by the NMSE alone."""
    return {"cost": state["nmse"]} | state


def implied_switches(state_dict: dict[str, Any], prefix: str) -> dict[str, Any]:
    """For a network's `state_dict` without switches. Format 1 had none, and no guard."""
    is_format_1 = f"{prefix}layers.0._extra_state" in state_dict
    return {"clipping": "paper", "equalize": False} if is_format_1 else {}


def with_black_at_zero(prior: Any, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """For the `state_dict` of an `ImagePrior`. Up to format 4, its weights were not equivariant.

    They had no level of the variances either, and so the state of their optimiser has none.
    """
    if f"{prefix}embedding" in state_dict and f"{prefix}is_equivariant" not in state_dict:
        state_dict[f"{prefix}is_equivariant"] = torch.tensor(0.0)
    if not state_dict.get(f"{prefix}is_equivariant", True):
        prior.level = None


def without_example_signals(data: bytes, key: str) -> bytes:
    """A .ckpt file with the record under `key`. Up to format 4, it held the user's examples."""
    checkpoint = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    if "signals" not in checkpoint[key].get("arrays", {}):
        return data
    checkpoint[key]["examples"] = digest_of(checkpoint[key]["arrays"].pop("signals"))
    checkpoint.get("callbacks", {}).get("Checkpoints", {})["best"] = None  # a copy that has them
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    return buffer.getvalue()
