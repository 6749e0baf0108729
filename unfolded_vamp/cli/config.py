"""A job's settings as plain values: Hydra's config, on top of what an earlier run stored."""

import copy
import re
import shlex
import sys
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from unfolded_vamp.core.checks import check_choice, check_keys
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.migrations.configs import as_it_ran
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.priors.base import Prior

_COMMON = (
    "seed",
    "output_dir",
    "overwrite",
    "resume",
    "ckpt",
    "problems",
    "evaluation",
    "data",
    "range",
    "model",
    "trainer",
)
_KEYS = {"train": (*_COMMON, "training"), "evaluate": (*_COMMON, "study")}
PLACE_KEYS = ("output_dir", "overwrite", "resume")  # where a run goes, not what it computes
REPEAT = "repeat"  # the key by which launch.py hands over a saved config.yaml
_NOISE = ("noise_var", "snr_db")


class Config:
    """The values of a job, and which of them its command line has set."""

    def __init__(self, command: str, composed: DictConfig) -> None:
        job = HydraConfig.get()
        self.command = command
        self.model_name = job.runtime.choices.get("model")
        self.in_sweep = job.mode == RunMode.MULTIRUN
        parsed = OverridesParser.create().parse_overrides(list(job.overrides.task))
        self.command_line = shlex.join(["unfolded-vamp", command, *map(_as_typed, parsed)])
        self.touched = {override.key_or_group for override in parsed}
        self.touched |= _keys_in_own_files(job)
        # An experiment may bring a data group of its own.
        self.touched |= {"data"} if job.runtime.choices["data"] != "reference" else set()
        if "experiment" in self.touched and command == "evaluate":
            self.touched |= {"study", "problems", "evaluation"}
        self.values = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True))
        self.repeated = self.values.pop(REPEAT, None)
        if self.repeated is not None:
            self._repeat(Path(self.repeated))
        if command == "evaluate":  # a user's experiment need not name one
            self.values.setdefault("study", {"name": "table"})
        check_keys("", self.values, _KEYS[command])
        for section in ("data", "range", "model", "trainer", "evaluation", "training", "study"):
            if not isinstance(self.values.get(section, {}), dict):
                raise InputTypeError(
                    f"{section} is a group of keys: set them as {section}.KEY=VALUE."
                )
        check_choice("overwrite", self["overwrite"], (False, True))
        if isinstance(self["problems"], float) and self["problems"].is_integer():
            self.values["problems"] = int(self["problems"])  # typed as 1e5
        if self.in_sweep:
            self.values["output_dir"] = job.runtime.output_dir
        self._resolve_noise()

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    def path(self, key: str) -> Path | None:
        return None if self[key] is None else Path(str(self[key])).expanduser()

    def sets(self, key: str) -> bool:
        """Whether the command line sets this key, a part of it, or its whole group."""
        return any(
            f"{a}.".startswith(f"{b}.") for t in self.touched for a, b in ((key, t), (t, key))
        )

    def inherit(
        self, stored: dict[str, Any], sections: Iterable[str], trusted: bool = False
    ) -> None:
        """Take these sections from an earlier run, except for what the command line sets."""
        for section in sections:
            if section not in stored:
                continue
            if section in self.touched and not _name_one_class(self[section], stored[section]):
                continue
            own = self.values[section]
            value = copy.deepcopy(stored[section])
            if isinstance(value, dict):
                changes = {k: v for k, v in own.items() if self.sets(f"{section}.{k}")}
                kept = {k: v for k, v in value.items() if k not in changes}
                for key, change in changes.items():  # some arguments of a stored object
                    if isinstance(value.get(key), dict) and _lacks_target(change):
                        kept[key] = {k: v for k, v in value[key].items() if k not in change}
                        changes[key] = value[key] | change
                if not trusted:
                    _check_targets(kept, section)
                # Keys that came later keep their defaults, unless they belong to another task.
                base = {} if section == "study" or own.get("task") != value.get("task") else own
                value = base | value | changes
            self.values[section] = value
        self._resolve_noise()

    def choose_model(self, name: str) -> None:
        """Take the keys that `model=name` brings, as if that had been typed too."""
        job = HydraConfig.get()
        composed = compose(job.job.config_name, [*job.overrides.task, f"model={name}"])
        for section in ("model", "training", "trainer"):
            self.values[section] = OmegaConf.to_container(composed[section], resolve=True)

    def _repeat(self, path: Path) -> None:
        """Take a saved config as if it had been typed, but leave its run where it is."""
        try:
            stored = yaml.safe_load(path.read_bytes())
        except (OSError, yaml.YAMLError) as error:
            raise InputError(f"Cannot read the config {path}: {error}") from error
        if not isinstance(stored, dict) or "data" not in stored:
            raise InputError(f"{path} is not the config.yaml of a run.")
        check_keys("", stored, _KEYS[self.command])
        stored = as_it_ran(stored)
        sections = stored.keys() - PLACE_KEYS
        self.inherit(stored, sections, trusted=True)
        self.fix_model()
        self.touched |= sections - {"model"}

    def fix_model(self) -> None:
        """The model's keys are those of an earlier job, and count as given."""
        given = [key for key, value in self["model"].items() if value is not None]
        self.touched |= {f"model.{key}" for key in given}

    def _resolve_noise(self) -> None:
        """The two ways to give the noise exclude each other, so setting one clears the other."""
        data = self["data"]
        given = [key for key in _NOISE if f"data.{key}" in self.touched]
        if data.keys() >= {*_NOISE} and len(given) == 1 and data[given[0]] is not None:
            data.update({key: None for key in _NOISE if key not in given})


def flattened(values: Mapping[str, Any], prefix: str = "", objects: bool = True) -> dict[str, Any]:
    """The values under dotted keys. Without `objects`, a group with a `_target_` is one value."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        is_group = isinstance(value, dict) and value and (objects or "_target_" not in value)
        flat |= flattened(value, f"{prefix}{key}.", objects) if is_group else {prefix + key: value}
    return flat


def _keys_in_own_files(job: Any) -> set[str]:
    """The keys that files of `--config-dir` set, which count like those of the command line."""
    loader = GlobalHydra.instance().config_loader()
    keys: set[str] = set()
    for source in (each for each in loader.get_sources() if each.provider == "command-line"):
        used = loader.compute_defaults_list(job.job.config_name, job.overrides.task, RunMode.RUN)
        for default in used.defaults:
            path = str(default.config_path)
            if not source.is_config(path) or path.startswith("hydra/"):
                continue
            values = cast(dict[str, Any], OmegaConf.to_container(source.load_config(path).config))
            for entry in values.pop("defaults", ()):  # such as "override /model: fast"
                names = entry if isinstance(entry, dict) else ()
                keys |= {name.split("/")[-1] for name in names if "hydra/" not in name}
            keys |= set(flattened(values, f"{default.package}.".lstrip("."), objects=False))
    return keys


def _name_one_class(own: Any, stored: Any) -> bool:
    """A user's own task must be named again, and then keeps its stored keys."""
    targets = [each.get("_target_") if isinstance(each, dict) else None for each in (own, stored)]
    return targets[0] is not None and targets[0] == targets[1] and own.get("task") == "own"


def _lacks_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" not in value


def _check_targets(stored: Any, key: str) -> None:
    """A stored config may come from a stranger, so it may name only a task or a part."""
    if isinstance(stored, dict) and "_target_" in stored:
        module, _, name = str(stored["_target_"]).rpartition(".")
        known = getattr(sys.modules.get(module), name, None)
        if not (
            isinstance(known, type) and issubclass(known, Prior | Likelihood | VAMPLayer | Task)
        ):
            raise InputError(
                f"The stored {key} would run the code {stored['_target_']}. If you trust it, give "
                f"{key} again on the command line."
            )
    if isinstance(stored, dict | list):
        for place, part in stored.items() if isinstance(stored, dict) else enumerate(stored):
            _check_targets(part, f"{key}.{place}")


def _as_typed(override: Override) -> str:
    """Without the quotes and marks that launch.py adds."""
    if isinstance(value := override.value(), str) and not override.is_add():
        return f"{override.key_or_group}={value}"
    return re.sub(r"^\+\+(?=(trainer|model|data|training)\.)", "", str(override.input_line))


def instantiated(value: Any) -> Any:
    """`value`, with every dict that has a `_target_` turned into its object."""
    try:
        return instantiate({"value": value}, _convert_="all")["value"]
    except InstantiationException as error:
        cause = error.__cause__ or error
        if _is_our_bug(cause):
            raise cause from None
        raise InputError(str(cause).splitlines()[0]) from error


def function_named(value: Any) -> Any:
    """Like `instantiated`, but a `_target_` that is a function is bound to the other keys."""
    if isinstance(value, dict) and "_target_" in value:
        target = instantiated({"_target_": "hydra.utils.get_object", "path": value["_target_"]})
        value = {"_partial_": not isinstance(target, type)} | value
    return instantiated(value)


def _is_our_bug(error: BaseException) -> bool:
    """Whether it arose inside one of our constructors, and is no complaint about an argument."""
    frames = traceback.walk_tb(error.__traceback__)
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    inside = any(module.startswith("unfolded_vamp.") for module in modules)
    return inside and not isinstance(error, InputError)
