"""Users' subclasses of VAMPLayer as plain values: each one's class name and its `state_dict`."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.network.layer import VAMPLayer, check_layers
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.stored_form import decode_all, state_of


def own_layers(network: UnfoldedVAMP) -> list[VAMPLayer] | None:
    """What it takes to build a description of this network again."""
    return check_layers(network.layers) if network.has_own_layers else None


def describe_layers(layers: Any) -> list[dict[str, Any]]:
    return [{"name": type(layer).__name__, "state": state_of(layer)} for layer in layers]


def restored_layers(
    description: dict[str, Any], layers: Sequence[VAMPLayer] | None
) -> list[VAMPLayer] | None:
    """Copies of `layers` with the described network's weights. A file never names code to run."""
    stored = description.get("own_layers")
    if layers is None and stored is None:
        return None
    count = description["layers"]
    names = [each["name"] for each in stored or ()]
    example = f"[{', '.join(f'{name}(...)' for name in names)}]"
    if len(set(names)) <= 1:
        example = f"[{next(iter(names), 'MyLayer')}(...) for _ in range({count})]"
    remedy = f"pass layers={example}, or on the command line model.own_layer={{_target_:...}}"
    if layers is None:
        raise InputError(f"The network has layers of its own, which no file can hold: {remedy}.")
    copies = copy.deepcopy(check_layers(layers))
    if len(copies) != count:
        raise InputError(f"The network has {count} layers, not {len(copies)}: {remedy}.")
    if not _may_share(copies, description):
        copies = [copy.deepcopy(layer) for layer in copies]
    for layer, each in zip(copies, stored or (), strict=False):
        if each["name"] not in [kind.__name__ for kind in type(layer).__mro__]:
            raise InputError(
                f"A layer is a {each['name']}, not a {type(layer).__name__}: {remedy}."
            )
        try:
            layer.load_state_dict(decode_all(each["state"]))
        except RuntimeError as error:
            raise InputError(
                f"The stored weights do not fit the layer {each['name']}: build it as it was in "
                f"training. {' '.join(str(error).split())}"
            ) from None
    return copies


def _may_share(layers: list[VAMPLayer], description: dict[str, Any]) -> bool:
    """Whether all that the layers share, such as one object in each place, was stored alike."""
    if description.get("own_layers") is None:
        return False
    first: dict[Any, Any] = {}
    for k, (layer, each) in enumerate(zip(layers, description["own_layers"], strict=True)):
        switches = [description.get(name) for name in ("d", "e", "damping", "clipping", "frozen")]
        own = [values[k] if isinstance(values, list | tuple) else values for values in switches]
        if first.setdefault(id(layer), own) != own:
            return False
        stored = decode_all(each["state"])
        for name, part in layer.state_dict(keep_vars=True).items():
            value = stored.get(name)
            if torch.is_tensor(value) and not first.setdefault(id(part), value).equal(value):
                return False
    return True
