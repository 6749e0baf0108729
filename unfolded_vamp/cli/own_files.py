"""The keys that a user's own config files set, which count like those of the command line."""

from pathlib import Path
from typing import Any

import yaml


def keys_in_own_files(job: Any) -> set[str]:
    """For the options that Hydra's `job` chose from a folder of `--config-dir`."""
    folders = [
        Path(each.path) for each in job.runtime.config_sources if each.provider == "command-line"
    ]
    keys: set[str] = set()
    for group, option in job.runtime.choices.items():
        if isinstance(option, str) and not group.startswith("hydra/"):
            for folder in folders:
                keys |= _keys_in(folder, group.partition("@")[0], option)
    return keys


def _keys_in(folder: Path, group: str, option: str) -> set[str]:
    path = folder / group / f"{option.removesuffix('.yaml')}.yaml"
    if not path.is_file():
        return set()
    text = path.read_text("utf-8")
    values = yaml.safe_load(text) or {}
    keys: set[str] = set()
    for entry in values.pop("defaults", None) or ():
        if isinstance(entry, dict):  # such as "override /model: fast"
            keys |= {name.split("/")[-1] for name in entry if "hydra/" not in name}
        elif entry != "_self_":
            keys |= _keys_in(folder, group, entry)
    package = next((line.split()[-1] for line in text.splitlines() if "@package" in line), group)
    return keys | _leaves(values, "" if package == "_global_" else f"{package}.")


def _leaves(values: dict[str, Any], prefix: str) -> set[str]:
    keys: set[str] = set()
    for key, value in values.items():
        nested = isinstance(value, dict) and value and "_target_" not in value
        keys |= _leaves(value, f"{prefix}{key}.") if nested else {prefix + key}
    return keys
