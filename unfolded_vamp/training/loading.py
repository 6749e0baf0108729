"""What a checkpoint holds of a VAMPModule, and the way back to its arguments and weights."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.migrations.checkpoints import implied_settings
from unfolded_vamp.storage.checkpoint import (
    FORMAT,
    KEY,
    load_checkpoint,
    read_checkpoint,
    read_record,
)
from unfolded_vamp.storage.description import describe_network

_OF_A = "sensing."  # the prefix of A's parameters in the state_dict


def stored_arguments(
    path: Path, changes: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Tensor] | None]:
    """The constructor's arguments with `changes` on top, and the state_dict if the file has one."""
    whole = {} if path.suffix == ".json" else read_checkpoint(path)
    arguments = whole.get("module_arguments", {})
    if arguments:
        arguments |= implied_settings(whole)
    if changes.keys() & {"snr_db", "noise_var"}:
        arguments |= {"snr_db": None, "noise_var": None}
    parts = {name: changes.pop(name, None) for name in ("prior", "layers")}
    network = changes.pop("network", None) or load_checkpoint(path, **parts).train()
    if whole.get("trained_operator") and "A" not in changes:
        raise InputError(
            f"{path} holds the trained parameters of a {whole['trained_operator']}, but no code: "
            "build it again, and pass it as A=."
        )
    if whole.get("own_loss") and "loss" not in changes:
        warnings.warn(f"To go on with the loss {whole['own_loss']}, pass loss=.", stacklevel=3)
    arguments["A"] = read_record(path)["arrays"].get("matrix")
    if network.trained_matrix is not None:
        arguments["A"] = nn.Parameter(network.trained_matrix.clone())
    return {"network": network} | arguments | changes, whole.get("state_dict")


def load_weights(module: nn.Module, state: dict[str, Tensor], strict: bool = True) -> None:
    """Load a `state_dict`. The weights of A count only if both sides have some."""
    ours = {key: value for key, value in module.state_dict().items() if key.startswith(_OF_A)}
    theirs = {key: value for key, value in state.items() if key.startswith(_OF_A)}
    shapes = [{key: value.shape for key, value in each.items()} for each in (ours, theirs)]
    if ours and theirs and shapes[0] != shapes[1]:
        raise InputError("The parameters of A differ from the stored ones: build it as before.")
    others = {key: value for key, value in state.items() if key not in theirs}
    module.load_state_dict(others | (theirs if ours and theirs else ours), strict)


def add_module_state(checkpoint: dict[str, Any], module: Any) -> None:
    """Add the record, and all that `stored_arguments` reads."""
    checkpoint[KEY] = module.record | {
        "format": FORMAT,
        "network": describe_network(module.network),
    }
    checkpoint["skipped_steps"] = module.skipped
    arguments = asdict(module.settings) | asdict(module.noise) | {"seed": module.seed}
    checkpoint["module_arguments"] = arguments
    if callable(module.loss):
        checkpoint["own_loss"] = getattr(module.loss, "__name__", type(module.loss).__name__)
    else:
        arguments["loss"] = module.loss
    if module.trains_A and not isinstance(module.A, Tensor):
        checkpoint["trained_operator"] = type(module.A).__name__


def drop_changed_callbacks(checkpoint: dict[str, Any], config: dict[str, Any]) -> None:
    """Callbacks would restore their old settings with their state, such as a patience."""
    old, new = (
        each.get("trainer", {}).get("callbacks") for each in (checkpoint[KEY]["config"], config)
    )
    if old != new:
        states = checkpoint.get("callbacks", {})
        checkpoint["callbacks"] = {
            key: states[key] for key in ("Checkpoints", "Timer") if key in states
        }


@contextmanager
def with_saved_weights(module: nn.Module, state: dict[str, Any]) -> Iterator[None]:
    """A callback such as weight averaging saves other weights than the module trains."""
    own = dict(module.named_parameters()) | dict(module.named_buffers())
    others = {
        name: each
        for name, each in own.items()
        if name in state and state[name].data_ptr() != each.data_ptr()
    }
    kept = {name: each.data for name, each in others.items()}
    try:
        for name, each in others.items():
            each.data = state[name].to(each)
        yield
    finally:
        for name, each in others.items():
            each.data = kept[name]
