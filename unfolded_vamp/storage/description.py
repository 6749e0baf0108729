"""Networks as plain values, from which they can be built again."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.controller import Controller
from unfolded_vamp.network.layer import VAMPLayer, check_layers
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.stored_form import (
    build_prior,
    decode_all,
    describe_prior,
    encode_all,
    known_class,
    state_of,
)


def structure(network: UnfoldedVAMP) -> dict[str, Any]:
    """The constructor's arguments, without the prior, the likelihood and the schedule."""
    names: tuple[str, ...] = ("variances", "damping", "equalize", "clipping")
    names += ("frozen",) if network.frozen else ()
    return {"layers": len(network.layers)} | {name: getattr(network, name) for name in names}


def describe_network(network: UnfoldedVAMP) -> dict[str, Any]:
    description = structure(network)
    if network.calibration is not None:
        description["calibration"] = network.calibration.stored()
    if network.likelihood is not None:
        description["likelihood"] = describe_prior(network.likelihood)
    if network.trained_matrix is not None:
        description |= encode_all({"trained_matrix": network.trained_matrix})
    if network.basis is not None:
        description |= encode_all({"basis": network.basis})
    if network.controller is not None:
        description["controller"] = state_of(network.controller)
    if network.finds_scale:
        description["finds_scale"] = True
    if network.has_own_layers:
        description["own_layers"] = describe_layers(network.layers)
    return description | {
        "prior": describe_prior(network.prior),
        "d": network.d.tolist(),
        "e": network.e.tolist(),
        "trained_shape": network.trained_shape and list(network.trained_shape),
    }


def build_network(
    description: dict[str, Any], prior: Prior | None = None, layers: Any = None
) -> UnfoldedVAMP:
    """The described network. `prior` replaces the described one, and `layers` get its weights."""
    arguments = dict(description)
    for key in ("own_layers", "trained_matrix", "basis", "controller", "finds_scale"):
        arguments.pop(key, None)
    arguments["layers"] = restored_layers(description, layers) or description["layers"]
    shape = arguments.pop("trained_shape")
    calibration = arguments.pop("calibration", None)
    arguments["prior"] = build_prior(arguments["prior"]) if prior is None else prior
    if "likelihood" in arguments:
        arguments["likelihood"] = build_likelihood(arguments["likelihood"])
    network = UnfoldedVAMP(**arguments)
    network.trained_shape = shape
    network.trained_matrix = trained_matrix(description)
    network.basis = decode_all({"basis": description.get("basis")})["basis"]
    if "controller" in description:
        network.controller = Controller()
        network.controller.load_state_dict(decode_all(description["controller"]), assign=True)
    of_prior = calibration or "finds_scale" in description
    if of_prior and (prior is None or _is_described(prior, description["prior"])):
        network.calibration = calibration and Calibration.from_stored(calibration)
        network.finds_scale = "finds_scale" in description
    return network


def trained_matrix(description: dict[str, Any]) -> Tensor | None:
    return decode_all({"matrix": description.get("trained_matrix")})["matrix"]


def build_likelihood(description: dict[str, Any]) -> Likelihood:
    """A likelihood is stored like a prior."""
    if known_class(description["name"]) is None:
        raise InputError(
            f"The network uses the likelihood {description['name']}: import the module that "
            "defines it first."
        )
    return build_prior(description)


def _is_described(prior: Prior, description: dict[str, Any]) -> bool:
    return type(prior).__name__ == description["name"] and describe_prior(prior) == description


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
