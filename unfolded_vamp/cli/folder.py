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
from unfolded_vamp.migrations.configs import with_public_names
from unfolded_vamp.migrations.run_folders import files_of_older_run
from unfolded_vamp.storage.atomic import check_writable, write_bytes
from unfolded_vamp.storage.checkpoint import read_record
from unfolded_vamp.storage.journal import Journal

_ASIDE = ".earlier"  # where the old run waits until the new one has started
_ESSENTIAL = ("config.yaml", "results.json")  # which cannot take another name
CHECKPOINTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt")
_WEIGHTS = (*CHECKPOINTS, "network.json")
# Of the run's own files, those that it needs to go on.
_STATE = re.compile(r"(scores|tensorboard)/.*|.*\.ckpt|examples_\w+\.npy|job\.json|\.written")


class RunFolder:
    """A locked folder. Until `started`, a failure puts back whatever it held before.

    Args:
        inputs: the files and folders that the run reads.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        path = Path(os.path.realpath(path)) if ".." in path.parts else path
        check_writable(path)
        self.path = path
        self.journal = Journal(path, inputs)
        self._made = [each for each in (path, *path.parents) if not each.exists()]
        path.mkdir(parents=True, exist_ok=True)
        self._lock = _locked(path)
        self._continues = False
        self._tentative = False
        shutil.rmtree(path / f"{_ASIDE}.gone", ignore_errors=True)
        if (path / _ASIDE).is_dir():  # the last run was killed before it started
            self._continues = (path / _ASIDE / "continues").exists()
            self._put_back()
        self.journal.__enter__()

    def take(self, command: str, overwrite: bool, continues: bool = False) -> None:
        """Set the earlier run aside. One that `continues` keeps its checkpoints and its scores."""
        unlisted = _unlisted(self.journal, continues)
        own = sorted(
            {*_run_files(self.path), *unlisted}, key=lambda each: each.name != "config.yaml"
        )
        self._check(command, own)
        if not (overwrite or continues) and (shown := set(own) - {self.journal.file}):
            kind = next(each for each in own if each in shown).relative_to(self.path)
            raise InputError(
                f"{self.path} already holds "
                f"{'an earlier sweep' if self.path / 'multirun.yaml' in own else kind}: choose "
                f"another output_dir, pass resume={self.path} to go on, or pass overwrite=true."
            )
        if continues:
            for path in set(unlisted) - set(self.journal.own_files()):
                self.journal.note(path, path)
        found = self._removable(own, continues)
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

    def _check(self, command: str, own: list[Path]) -> None:
        """Raise if this job would cost an input, trained weights, or a file that is not a run's."""
        weights = [each for each in own if each.suffix == ".ckpt" or each.name == "network.json"]
        if command == "evaluate" and weights:
            raise InputError(
                f"{self.path} holds a training, whose weights an evaluation never replaces: "
                f"choose another output_dir, such as {self.path / 'evaluation'}."
            )
        needed = [*_ESSENTIAL, "multirun.yaml", *_WEIGHTS * (command == "train")]
        for path in (self.path / name for name in needed):
            if path.resolve() in self.journal.inputs:
                raise InputError(
                    f"{path} is an input of this run, which would replace it: choose another "
                    "output_dir."
                )
            if os.path.lexists(path) and path not in own:
                raise InputError(
                    f"{self.path} already holds {path.relative_to(self.path)}, which no run there "
                    "has left like this: move that file, or choose another output_dir."
                )

    def _removable(self, own: list[Path], continues: bool) -> list[Path]:
        """Without the inputs, and without what a run needs to go on if it does."""
        names = {path: path.relative_to(self.path).as_posix() for path in own}
        return [
            path
            for path, name in names.items()
            if not (continues and _STATE.fullmatch(name))
            if path.resolve() not in self.journal.inputs
            if not (path.suffix in (".png", ".npy") and self.journal.is_input(path))
        ]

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
            self.journal.__exit__()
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
            _remove(self._removable(_run_files(self.path), self._continues), self.path)
        if aside.exists():
            (aside / "moving").touch()
        files = [each for each in (aside / "files").rglob("*") if not each.is_dir()]
        _move(files, aside / "files", self.path)
        shutil.rmtree(aside, ignore_errors=True)


def earlier_run(resume: Path) -> Path | None:
    """The folder of the run that `resume` names, by itself or by its last.ckpt."""
    if resume.is_dir():
        return resume
    return resume.parents[1] if resume.parts[-2:] == ("checkpoints", "last.ckpt") else None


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
    continues = earlier is not None and path.resolve() == earlier.resolve()
    weights = [] if continues else [config["ckpt"], config["resume"]]
    settings = [config["data"] | {"task": None}, config["model"].get("prior"), config.repeated]
    folder = RunFolder(path, files_named_in([settings, weights]))
    path = folder.path
    try:
        repeats = not continues and _holds_unfinished(path, config) and has_same_data(path)
        folder.take(config.command, config["overwrite"], continues or repeats)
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


def files_named_in(value: Any) -> list[Path]:
    """Whatever text in these settings names a file or a folder, also as PATH:NAME."""
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [path for part in parts for path in files_named_in(part)]
    names = {value, value.rpartition(":")[0]} - {""} if isinstance(value, str) else set()
    return [Path(name) for name in map(os.path.expanduser, names) if os.path.lexists(name)]


def _run_files(folder: Path) -> list[Path]:
    """The files that a run can show it wrote, or the jobs of a sweep. The journal comes last."""
    journal = Journal(folder)
    found = journal.own_files()
    if (folder / "multirun.yaml") in (others := _unlisted(journal, False)):
        jobs = [each for each in folder.iterdir() if each.name.isdigit() and each.is_dir()]
        found += [path for job in jobs for path in _run_files(job)]
    return [*dict.fromkeys(found + others), *[journal.file] * journal.file.is_file()]


def _move(files: Iterable[Path], source: Path, target: Path) -> None:
    for path in files:
        destination = target / path.relative_to(source)
        if os.path.lexists(destination):  # the user has put a file there since a run was killed
            destination = Journal(target).place_for(destination)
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


def stored_config(folder: Path | None) -> dict[str, Any]:
    """The config.yaml of a run, or an empty dict."""
    try:
        stored = folder and yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError):
        return {}
    return with_public_names(stored) if isinstance(stored, dict) else {}


def _unlisted(journal: Journal, continues: bool) -> list[Path]:
    """A run's files that show by their content whose they are, without the journal."""
    folder = journal.folder
    found = [folder / name for name in CHECKPOINTS if continues and _is_of_a_run(folder / name)]
    if (sweep := folder / "multirun.yaml").is_file() and b"unfolded_vamp" in sweep.read_bytes():
        found.append(sweep)  # which Hydra writes
    if not journal.has_entries:
        found += files_of_older_run(journal.file, stored_config(folder), _is_of_a_run)
    return found


def _is_of_a_run(path: Path) -> bool:
    try:
        return bool(read_record(path)["config"])
    except InputError:
        return False
