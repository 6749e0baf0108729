"""Networks and priors as plain values, from which they can be built again."""

import dataclasses
from typing import Any

from unfolded_vamp.network.priors import Prior
from unfolded_vamp.network.stack import UnfoldedVAMP


def structure(network: UnfoldedVAMP) -> dict[str, Any]:
    """The constructor's arguments, without the prior and the schedule."""
    names = ("variances", "damping", "equalize", "clipping")
    return {"layers": len(network.layers)} | {name: getattr(network, name) for name in names}


def describe_network(network: UnfoldedVAMP) -> dict[str, Any]:
    return structure(network) | {
        "prior": describe_prior(network.prior),
        "d": network.d.tolist(),
        "e": network.e.tolist(),
        "trained_shape": _plain(network.trained_shape),
    }


def describe_prior(prior: Prior) -> dict[str, Any]:
    names = list(vars(prior))
    if dataclasses.is_dataclass(prior):
        names = [field.name for field in dataclasses.fields(prior) if field.init]
    fields = {name: _plain(getattr(prior, name)) for name in names}
    return {"name": type(prior).__name__, "fields": fields}


def build_network(description: dict[str, Any], prior: Prior | None = None) -> UnfoldedVAMP:
    """The described network. `prior` takes the place of the described one."""
    arguments = dict(description)
    shape = arguments.pop("trained_shape")
    arguments["prior"] = prior or _build_prior(**arguments["prior"])
    network = UnfoldedVAMP(**arguments)
    network.trained_shape = shape and (shape[0], shape[1])
    return network


def _build_prior(name: str, fields: dict[str, Any]) -> Prior:
    # Only classes that are already defined: a file never decides what gets imported.
    if name not in Prior.known:
        raise ValueError(
            f"The network uses the prior {name}: import the module that defines it first, "
            "or call load_checkpoint(path, prior=...)."
        )
    return Prior.known[name](**fields)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if not isinstance(value, int | float | complex | str | None):
        raise TypeError(f"A prior's fields must be numbers, text or lists, not {type(value)}.")
    return value
