"""The folder of a run. No run overwrites another's files unasked."""

import itertools
from pathlib import Path
from typing import Any

import yaml

from unfolded_vamp.cli.config import PLACE_KEYS, Config
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.storage.atomic import check_writable, write_bytes

_RUN_FILES = (
    "config.yaml",
    "results.*",
    "network.json",
    "checkpoints/*.ckpt",
    "figures/*",
    "grid.csv",
    "layers.csv",
)
_STALE = ("results.json", "scores/*.npz", "tensorboard/events.out.tfevents.*")
_INCIDENTAL = (*PLACE_KEYS, "trainer")


def earlier_run(resume: Path) -> Path | None:
    """The folder of the run that `resume` names, by itself or by its last.ckpt."""
    if resume.is_dir():
        return resume
    return resume.parents[1] if resume.parts[-2:] == ("checkpoints", "last.ckpt") else None


def stored_config(folder: Path | None) -> dict[str, Any]:
    """The config.yaml of a run, or an empty dict."""
    try:
        stored = folder and yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError):
        return {}
    return stored if isinstance(stored, dict) else {}


def claim(config: Config) -> Path:
    """Choose the folder, make sure that nothing is lost in it, and write config.yaml there."""
    folder = config.path("output_dir") or Path("outputs")
    resume = config.path("resume")
    earlier = resume and earlier_run(resume)
    named = config.sets("output_dir") or config.in_sweep
    if earlier and not named:
        folder = earlier
    check_writable(folder)
    continues = earlier is not None and folder.exists() and folder.samefile(earlier)
    if not named and not continues:
        folder = _unused(folder)
    elif not continues and not _repeats_unfinished(config, folder):
        _make_room(folder, config["overwrite"])
    if earlier and not continues:
        for scores in earlier.glob("scores/*.npz"):
            write_bytes(folder / "scores" / scores.name, scores.read_bytes())
    config.values["output_dir"] = str(folder)
    text = yaml.safe_dump(config.values, sort_keys=False, allow_unicode=True)
    write_bytes(folder / "config.yaml", text.encode())
    return folder


def _unused(folder: Path) -> Path:
    """Runs that start in the same second get folders of their own."""
    names = (folder.with_name(f"{folder.name}_{k}") for k in itertools.count(2))
    for candidate in itertools.chain([folder], names):
        try:
            candidate.mkdir(parents=True)
            break
        except FileExistsError:
            continue
    return candidate


def _repeats_unfinished(config: Config, folder: Path) -> bool:
    """An evaluation that a cluster starts again goes on where it was."""
    if config.command != "evaluate" or config["overwrite"] or (folder / "results.json").exists():
        return False
    ours, theirs = (
        {key: value for key, value in values.items() if key not in _INCIDENTAL}
        for values in (config.values, stored_config(folder))
    )
    return ours == theirs


def _make_room(folder: Path, overwrite: bool) -> None:
    found = [path for pattern in _RUN_FILES for path in folder.glob(pattern)]
    if found and not overwrite:
        raise InputError(
            f"{folder} already holds {found[0].relative_to(folder)}: choose another output_dir, "
            f"pass resume={folder} to go on, or pass overwrite=true."
        )
    for path in [path for pattern in _STALE for path in folder.glob(pattern)] if overwrite else []:
        path.unlink()
