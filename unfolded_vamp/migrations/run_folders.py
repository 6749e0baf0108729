"""Which files are a run's own, in a folder from before format 5, whose journal has no digests.

Only files that show by their content that a run wrote them count. In doubt, a file stays.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_OF_EVERY_CONFIG = {"seed", "output_dir", "data", "model", "trainer"}
_WEIGHTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "network.json")


def files_of_older_run(
    journal: Path, config: dict[str, Any], is_of_a_run: Callable[[Path], bool]
) -> list[Path]:
    """The run's files in the folder of `journal`.

    Args:
        journal: up to format 4, a list of bare file names, if it exists at all.
        config: the content of the folder's config.yaml.
        is_of_a_run: whether a file is a checkpoint that a run wrote.
    """
    folder = journal.parent
    found = [folder / "job.json"] * _has_keys(folder / "job.json", {"job", "overrides", "score"})
    if not config.keys() >= _OF_EVERY_CONFIG:
        return found
    found += [folder / name for name in _WEIGHTS if is_of_a_run(folder / name)]
    found.append(folder / "config.yaml")
    found += [
        each for each in folder.glob("scores/*") if re.fullmatch(r"[0-9a-f]{20}\.npz", each.name)
    ]
    stamps = [journal] if journal.is_file() else []
    names = journal.read_text("utf-8", "replace").splitlines() if stamps else []
    if _has_keys(folder / "results.json", {"format", "command", "rows"}):
        found.append(folder / "results.json")
        stamps.append(found[-1])
    # A listed file that has changed since the run ended is the user's.
    ended = max((each.stat().st_mtime_ns for each in stamps), default=0)
    listed = [folder / name for name in names if ".." not in Path(name).parts]
    listed = [each for each in listed if each.is_relative_to(folder) and each.is_file()]
    return found + [each for each in listed if each.stat().st_mtime_ns <= ended]


def _has_keys(path: Path, keys: set[str]) -> bool:
    try:
        return keys <= set(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return False
