"""The files of a run that no journal lists, and that show by their content whose they are."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.storage.checkpoint import read_record
from unfolded_vamp.storage.journal import Journal

CHECKPOINTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt")


def stored_config(folder: Path | None) -> dict[str, Any]:
    """The config.yaml of a run, or an empty dict."""
    try:
        stored = folder and yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) else {}


def recognised(journal: Journal, continues: bool) -> list[Path]:
    """In a folder from before the journal had proofs; and the checkpoints of a run that goes on."""
    folder = journal.folder
    has_run = {"seed", "output_dir", "data", "model", "trainer"} <= stored_config(folder).keys()
    is_older = has_run and not journal.has_proofs
    weights = [*CHECKPOINTS] * (is_older or continues) + ["network.json"] * is_older
    found = [folder / name for name in weights if _is_of_a_run(folder / name)]
    if _has_keys(folder / "job.json", {"job", "overrides", "score"}) and not journal.has_proofs:
        found.append(folder / "job.json")
    if (sweep := folder / "multirun.yaml").is_file() and b"unfolded_vamp" in sweep.read_bytes():
        found.append(sweep)  # which Hydra writes
    if not is_older:
        return found
    found.append(folder / "config.yaml")
    found += [
        each for each in folder.glob("scores/*") if re.fullmatch(r"[0-9a-f]{20}\.npz", each.name)
    ]
    stamps = [journal.file] if journal.file.is_file() else []
    if _has_keys(folder / "results.json", {"format", "command", "rows"}):
        found.append(folder / "results.json")
        stamps.append(found[-1])
    # A listed file that has changed since the run ended is the user's.
    ended = max((each.stat().st_mtime_ns for each in stamps), default=0)
    listed = [folder / name for name in journal.lines() if ".." not in Path(name).parts]
    listed = [each for each in listed if each.is_relative_to(folder) and each.is_file()]
    return found + [each for each in listed if each.stat().st_mtime_ns <= ended]


def _is_of_a_run(path: Path) -> bool:
    try:
        return bool(read_record(path)["config"])
    except InputError:
        return False


def _has_keys(path: Path, keys: set[str]) -> bool:
    try:
        return keys <= set(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return False
