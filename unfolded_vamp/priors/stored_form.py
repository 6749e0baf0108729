"""Priors as plain values, which both JSON and `torch.load(weights_only=True)` can hold.

A description has these keys:

    name        the class
    module      where it was defined; left out for the built-in priors
    fields      the constructor's arguments; None if they are more than plain values
    attributes  in place of `fields`, for an object that does not keep its arguments as they came
    state       an `nn.Module`'s parameters and buffers

A tensor or array is its dtype, its shape, and its little-endian bytes in Base64.
"""

import base64
import copy
import dataclasses
import inspect
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

import unfolded_vamp
from unfolded_vamp.core.errors import InputError, InputTypeError

KNOWN: dict[str, Any] = {}  # each class under "module.name", and under its bare name
Module = TypeVar("Module", bound=nn.Module)
_ARGUMENTS = "_constructor_arguments"


def register(kind: type) -> None:
    KNOWN[f"{kind.__module__}.{kind.__name__}"] = kind
    if not _is_built_in(KNOWN.get(kind.__name__, object)):
        KNOWN[kind.__name__] = kind


def note_arguments(prior: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    """A module turns its arguments into parameters, so they cannot be read off it later."""
    if isinstance(prior, nn.Module):
        named = {name: _detached(value) for name, value in keywords.items()}
        vars(prior)[_ARGUMENTS] = (tuple(map(_detached, arguments)), named)


def forget_arguments(prior: Any) -> None:
    """Drop the noted arguments of a module that has a stored form of its own."""
    vars(prior).pop(_ARGUMENTS, None)


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value


def known_class(name: str) -> Any:
    """The class of this name, or None. A built-in one is imported through its public name."""
    if name in unfolded_vamp.__all__:
        getattr(unfolded_vamp, name)
    return KNOWN.get(name)


def describe_prior(prior: Any) -> dict[str, Any]:
    kind = type(prior)
    origin = {} if _is_built_in(kind) else {"module": kind.__module__}
    return {"name": kind.__name__} | origin | stored_fields(prior)


def build_prior(description: dict[str, Any]) -> Any:
    """Only classes that are already defined: a file never decides what gets imported."""
    name = description["name"]
    kind = known_class(name)
    if "module" in description:  # it may since have moved, as from a script into a module
        namesakes = [each for each in KNOWN.values() if each.__name__ == name]
        namesakes = [None, *(each for each in namesakes if not _is_built_in(each))]
        kind = KNOWN.get(f"{description['module']}.{name}", namesakes[-1])
    if kind is None:
        raise InputError(
            f"The network uses the prior {name}: import the module that defines it first, "
            "or call load_checkpoint(path, prior=...)."
        )
    return _rebuilt(kind, {k: v for k, v in description.items() if k not in ("name", "module")})


def stored_fields(prior: Any) -> dict[str, Any]:
    """Plain values from which it can be built again. A method `stored` of its own comes first."""
    if hasattr(prior, "stored"):
        return prior.stored()
    if isinstance(prior, nn.Module):
        return {"fields": _module_arguments(prior), "state": state_of(prior)}
    if dataclasses.is_dataclass(prior):
        names = [field.name for field in dataclasses.fields(prior) if field.init]
    else:
        names = list(vars(prior))
    try:
        inspect.signature(type(prior).__init__).bind(prior, **dict.fromkeys(names))
    except TypeError:
        return {"attributes": encode_all(vars(prior))}
    return {"fields": encode_all({name: getattr(prior, name) for name in names})}


def _rebuilt(kind: Any, stored: dict[str, Any]) -> Any:
    """The way back from `stored_fields`. A class method `from_stored` comes first."""
    if hasattr(kind, "from_stored"):
        return kind.from_stored(stored)
    if "attributes" in stored:
        prior = kind.__new__(kind)
        vars(prior).update(decode_all(stored["attributes"]))
        return prior
    with torch.random.fork_rng(devices=[]):  # the weights that it draws are replaced at once
        prior = kind(**fields_of(kind, stored))
    return with_state(prior, stored) if "state" in stored else prior


def with_trained_state(prior: Any, description: dict[str, Any]) -> Any:
    """A copy of `prior` with the described weights, if it was built like the described one."""
    if "state" not in description or type(prior).__name__ != description["name"]:
        return prior
    if stored_fields(prior).get("fields") != description["fields"]:
        return prior
    return with_state(copy.deepcopy(prior), description)


def state_of(module: nn.Module) -> dict[str, Any]:
    return encode_all(module.state_dict())


def fields_of(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    if stored["fields"] is None:
        raise InputError(
            f"The prior {kind.__name__} was built from objects that a file cannot hold. Build it "
            "again and call load_checkpoint(path, prior=...), which fills in its trained weights."
        )
    return decode_all(stored["fields"])


def with_state(module: Module, stored: dict[str, Any]) -> Module:
    try:
        module.load_state_dict(decode_all(stored["state"]), assign=True)
    except RuntimeError as error:
        raise InputError(
            f"The stored weights do not fit the prior {type(module).__name__}: define it as it "
            f"was in training. {error}"
        ) from None
    return module


def _module_arguments(module: nn.Module) -> dict[str, Any] | None:
    arguments, keywords = vars(module)[_ARGUMENTS]
    signature = inspect.signature(type(module).__init__)
    names = list(signature.bind(module, *arguments, **keywords).arguments)[1:]
    fields = dict(zip(names, arguments, strict=False)) | keywords
    # A plain attribute of an argument's name may have been assigned since.
    for name in signature.parameters:
        if name != "training" and isinstance(vars(module).get(name), int | float | str):
            fields[name] = vars(module)[name]
    try:
        signature.bind(module, **fields)
        return encode_all(fields)
    except TypeError:
        return None


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("unfolded_vamp.")


def encode_all(values: Any) -> dict[str, Any]:
    return {name: _encode(value) for name, value in values.items()}


def decode_all(values: dict[str, Any]) -> dict[str, Any]:
    return {name: _decode(value) for name, value in values.items()}


def _encode(value: Any) -> Any:
    """Whatever JSON lacks becomes a dict whose first key names its kind."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Tensor | np.ndarray):
        kind = "tensor" if isinstance(value, Tensor) else "array"
        array = value.numpy(force=True) if isinstance(value, Tensor) else value
        data = base64.b64encode(array.astype(array.dtype.newbyteorder("<")).tobytes()).decode()
        return {kind: array.dtype.name, "shape": list(array.shape), "base64": data}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, complex) or (isinstance(value, float) and not np.isfinite(value)):
        return {type(value).__name__: repr(value)}
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": encode_all(value)}
    if type(value) in KNOWN.values():
        return {"prior": describe_prior(value)}
    raise InputTypeError(
        f"A prior's fields must be numbers, text, lists, arrays or priors, not {type(value)}. "
        "For others, give it the methods stored and from_stored."
    )


def _decode(value: Any) -> Any:
    match value:
        case list():
            return [_decode(item) for item in value]
        case {"tensor": dtype, "shape": shape, "base64": data}:
            return torch.from_numpy(_decode({"array": dtype, "shape": shape, "base64": data}))
        case {"array": dtype, "shape": shape, "base64": data}:
            values = np.frombuffer(base64.b64decode(data), np.dtype(dtype).newbyteorder("<"))
            return values.astype(dtype).reshape(shape)
        case {"complex": text}:
            return complex(text)
        case {"float": text}:
            return float(text)
        case {"dict": values}:
            return decode_all(values)
        case {"prior": description}:
            return build_prior(description)
    return value
