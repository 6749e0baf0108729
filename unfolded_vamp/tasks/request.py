"""What the command line tells a task that it is to build."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    """The config of a job, and the checkpoint that it starts from.

    Attributes:
        config: all sections. A task writes into `config["data"]` the sizes that it reads in files.
        trains: whether the job trains, and does not only evaluate.
        typed: the keys that the command line names.
        sets: whether the command line sets a key, a part of it or its whole group.
        instantiated: turns each dictionary with a `_target_` into its object.
        record: that of the checkpoint, or an empty one.
    """

    config: Mapping[str, Any]
    trains: bool
    typed: Collection[str]
    sets: Callable[[str], bool]
    instantiated: Callable[[Any], Any]
    record: Mapping[str, Any]

    def data(self) -> dict[str, Any]:
        """A copy of the keys of `data.*`, without the task's name."""
        return {key: value for key, value in self.config["data"].items() if key != "task"}

    def trained_data(self) -> Mapping[str, Any]:
        """The keys of `data.*` that the checkpoint was trained with, if there is one."""
        return self.record.get("config", {}).get("data", {})

    def was_trained_on(self, key: str) -> bool:
        """Whether this key names the same files as in the checkpoint's training."""
        return path_of(self.config["data"][key]) == path_of(self.trained_data().get(key))

    def splits(self, key: str) -> bool:
        """Whether the files under this key are the training's, so that only a part is for tests."""
        return self.trains or self.was_trained_on(key)


def path_of(name: Any) -> Path | None:
    return None if name is None else Path(str(name)).expanduser().resolve()
