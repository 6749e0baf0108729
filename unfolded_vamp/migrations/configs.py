"""The configs that earlier runs stored, in their folder and in their checkpoints."""

import re
from typing import Any

# Up to format 4, a config named each study by the path of its class.
_STUDIES = {
    "Table": "table",
    "Grid": "grid",
    "OverDamping": "damping",
    "OverFraction": "fraction",
    "NegativePrecision": "negative_precision",
    "OverNoise": "noise",
    "OverDepth": "depth",
    "Benchmark": "benchmark",
    "LearnedIsta": "learned_ista",
    "PhaseTransition": "phase_transition",
}


def with_public_names(config: Any) -> Any:
    """The config, with each path into the package replaced by the public name of its class."""
    if isinstance(config, list):
        return [with_public_names(each) for each in config]
    if not isinstance(config, dict):
        return config
    config = {key: with_public_names(each) for key, each in config.items()}
    target = re.fullmatch(r"unfolded_vamp(?:\.[a-z_]+)+\.([A-Z].*)", str(config.get("_target_")))
    if target is None:
        return config
    if target[1] in _STUDIES:
        del config["_target_"]
        return {"name": _STUDIES[target[1]]} | config
    return config | {"_target_": f"unfolded_vamp.{target[1]}"}


def as_it_ran(config: dict[str, Any]) -> dict[str, Any]:
    """A run's config, with the values that later keys had in effect before they existed."""
    config = with_public_names(config)
    if config.get("data", {}).get("task") == "images":
        before = {"split": "order", "drawn_share": 0.0, "instruments": {"compressed": 1.0}}
        before |= {"imperfect_share": 0.0, "uneven_share": 0.0}
        config = config | {"data": before | config["data"]}
    if "range" in config:
        return config
    earlier = {"evaluation": {"signals_per_matrix": 1}, "training": {"e_bound": None}}
    filled = {key: config[key] | values for key, values in earlier.items() if key in config}
    return config | filled | {"range": {"share": 0.0}}
