"""The folder of a run. It holds one run, and loses nothing to a run that never starts."""

import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import yaml

from unfolded_vamp.cli.config import PLACE_KEYS, Config
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.storage.atomic import WRITTEN, check_writable, write_bytes

_ASIDE = ".earlier"  # where the old run waits until the new one has started
# What runs write, beside the names that they list in the file WRITTEN.
_RESULTS = (
    r"config\.yaml|results\.(json|csv)|network\.json|matrix\.npy"
    r"|(grid|layers|boundary)\.csv|figures/(table|signals|grid"
    r"|damping_\w+|fraction|negative_precision|noise|depth|benchmark|phase_transition)\.(png|pdf)"
)
_STATE = (
    r"checkpoints/(best|last)\.ckpt|hpc_ckpt_\d+\.ckpt|scores/[0-9a-f]{20}\.npz|job\.json"
    r"|tensorboard/events\.out\.tfevents\.[^/]+|multirun\.yaml|sweep\.csv|\.submitit/.+"
)


class RunFolder:
    """A locked folder. Until `started`, a failure puts back whatever it held before."""

    def __init__(self, path: Path) -> None:
        check_writable(path)
        self.path = path
        self._made = [each for each in (path, *path.parents) if not each.exists()]
        path.mkdir(parents=True, exist_ok=True)
        self._lock = _locked(path)
        self._continues = False
        self._tentative = False
        shutil.rmtree(path / f"{_ASIDE}.gone", ignore_errors=True)
        if (path / _ASIDE).is_dir():  # the last run was killed before it started
            self._continues = (path / _ASIDE / "continues").exists()
            self._put_back()

    def take(self, overwrite: bool, continues: bool = False) -> None:
        """Set the earlier run aside. One that `continues` keeps its checkpoints and its scores."""
        found = _run_files(self.path, results_only=continues)
        if found and not (overwrite or continues):
            shown = found[0].relative_to(self.path)
            kind = "an earlier sweep" if (self.path / "multirun.yaml").exists() else shown
            raise InputError(
                f"{self.path} already holds {kind}: choose another output_dir, pass "
                f"resume={self.path} to go on, or pass overwrite=true."
            )
        self._continues = continues
        self._tentative = True
        if not found and not continues:  # then a kill leaves nothing to put back, and all to resume
            return
        draft = self.path / f"{_ASIDE}.gone"  # so that it never appears without its mark
        draft.mkdir()
        (draft / "moving").touch()
        draft.rename(self.path / _ASIDE)
        if continues:
            (self.path / _ASIDE / "continues").touch()
        _move(found, self.path, self.path / _ASIDE / "files")
        (self.path / _ASIDE / "moving").unlink()

    def started(self) -> None:
        """The new run is under way, so the old one goes."""
        if self._tentative and (self.path / _ASIDE).exists():
            # In one step, so that a kill leaves the old run whole or gone.
            gone = (self.path / _ASIDE).rename(self.path / f"{_ASIDE}.gone")
            shutil.rmtree(gone)
        self._tentative = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            stopped = error is not None and not isinstance(error, Exception)
            if error is None or (stopped and self._can_be_resumed()):
                self.started()
            elif self._tentative:
                self._put_back()
            for folder in self._made:
                with suppress(OSError):
                    folder.rmdir()
        finally:
            if self._lock is not None:
                os.close(self._lock)

    def _can_be_resumed(self) -> bool:
        if "training" in stored_config(self.path):
            return (self.path / "checkpoints" / "last.ckpt").exists()
        return any(self.path.glob("scores/*.npz")) or any(self.path.glob("*/config.yaml"))

    def _put_back(self) -> None:
        self._tentative = False
        aside = self.path / _ASIDE
        if not (aside / "moving").exists():  # or what is here is still the old run's
            _remove(_run_files(self.path, results_only=self._continues), self.path)
        if aside.exists():
            (aside / "moving").touch()
        files = [each for each in (aside / "files").rglob("*") if not each.is_dir()]
        _move(files, aside / "files", self.path)
        shutil.rmtree(aside, ignore_errors=True)


def whereabouts(folder: Path, path: Path) -> Path:
    """Where a file is now, which the run in `folder` may have set aside."""
    if not path.exists() and path.resolve().is_relative_to(folder.resolve()):
        return folder / _ASIDE / "files" / path.resolve().relative_to(folder.resolve())
    return path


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


def claim(config: Config, has_same_data: Callable[[Path], bool]) -> tuple[RunFolder, bool]:
    """Choose and lock the folder, and write config.yaml there.

    Returns it, and whether it holds this very run unfinished, as when a cluster starts it again.
    """
    resume = config.path("resume")
    earlier = resume and earlier_run(resume)
    named = config.sets("output_dir") or config.in_sweep
    path = config.path("output_dir") or Path("outputs")
    if not named:
        path = earlier or _unnamed(path, config)
    folder = RunFolder(path)
    try:
        continues = earlier is not None and path.samefile(earlier)
        repeats = not continues and _holds_unfinished(path, config) and has_same_data(path)
        folder.take(config["overwrite"], continues or repeats)
        if earlier and not (continues or repeats):
            for scores in earlier.glob("scores/*.npz"):
                write_bytes(path / "scores" / scores.name, scores.read_bytes())
        config.values["output_dir"] = str(path)
        text = yaml.safe_dump(config.values, sort_keys=False, allow_unicode=True)
        write_bytes(path / "config.yaml", text.encode())
    except BaseException as error:
        folder.__exit__(type(error), error, None)
        raise
    return folder, repeats


def _unnamed(path: Path, config: Config) -> Path:
    """A new folder, also for runs that start in the same second. A SLURM job finds its own."""
    if job := os.environ.get("SLURM_JOB_ID"):
        path = path.with_name(f"slurm_{job}")
    check_writable(path)
    names = (path.with_name(f"{path.name}_{k}") for k in itertools.count(2))
    for candidate in itertools.chain([path], names):
        if job and os.environ.get("SLURM_RESTART_COUNT") and _holds_unfinished(candidate, config):
            break
        with suppress(FileExistsError):
            candidate.mkdir(parents=True)
            break
    return candidate


def _holds_unfinished(path: Path, config: Config) -> bool:
    # An evaluation's results do not depend on its hardware.
    ignored = (*PLACE_KEYS, "trainer") if config.command == "evaluate" else PLACE_KEYS
    ours, theirs = (
        {key: value for key, value in values.items() if key not in ignored}
        for values in (config.values, stored_config(path))
    )
    return ours == theirs and not (path / "results.json").exists()


def _locked(path: Path) -> int | None:
    """The system holds this lock on the folder itself, and drops it when the process ends."""
    try:
        import fcntl
    except ImportError:  # Windows
        return None
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"Another run is using {path}: choose another output_dir, or wait for it to end."
        ) from None
    except OSError:  # some network file systems have no locks
        pass
    return descriptor


def _run_files(folder: Path, results_only: bool = False) -> list[Path]:
    """The files that a run wrote, or the jobs of a sweep. The user's own are not among them."""
    pattern = re.compile(_RESULTS if results_only else f"{_RESULTS}|{_STATE}")
    listed = set()
    if (folder / WRITTEN).is_file() and not results_only:
        listed = {WRITTEN, *(folder / WRITTEN).read_text("utf-8").splitlines()}
    places = ("*", "checkpoints/*", "figures/*", "scores/*", "tensorboard/**/*", ".submitit/**/*")
    candidates = {each for place in places for each in folder.glob(place)}
    candidates |= {folder / name for name in listed if ".." not in Path(name).parts}
    names = {
        each.relative_to(folder).as_posix()
        for each in candidates
        if each.is_file() and each.is_relative_to(folder)
    }
    found = [folder / name for name in sorted(names) if name in listed or pattern.fullmatch(name)]
    if (folder / "multirun.yaml").exists() and not results_only:
        jobs = [each for each in folder.iterdir() if each.name.isdigit() and each.is_dir()]
        found += [path for job in jobs for path in _run_files(job)]
    return sorted(found, key=lambda path: path.name != "config.yaml")


def _move(files: Iterable[Path], source: Path, target: Path) -> None:
    for path in files:
        destination = target / path.relative_to(source)
        destination.parent.mkdir(parents=True, exist_ok=True)
        path.replace(destination)
        _remove_empty(path.parent, source)


def _remove(files: Iterable[Path], root: Path) -> None:
    for path in files:
        path.unlink()
        _remove_empty(path.parent, root)


def _remove_empty(folder: Path, root: Path) -> None:
    """Remove `folder` and its parents below `root`, as far as they hold no files."""
    with suppress(OSError):
        while folder != root:
            folder.rmdir()
            folder = folder.parent
