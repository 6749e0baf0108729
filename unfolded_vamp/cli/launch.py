"""Hand a command line to Hydra, which composes the config and runs one job or a sweep."""

import argparse
import json
import os
import re
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_vamp.cli.config import REPEAT, flattened
from unfolded_vamp.cli.folder import RunFolder, files_named_in
from unfolded_vamp.core.checks import check_keys
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.scores import Row, as_text
from unfolded_vamp.storage.atomic import write_json, write_table
from unfolded_vamp.storage.journal import Journal

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FLAGS = ("help", "hydra-help", "multirun", "cfg", "resolve", "package", "info", "config-dir")
_COLUMNS = {
    "job": ("job", ""),
    "settings": ("settings", ""),
    "score": ("score", ".4e"),
    "error": ("error", ""),
}


def launch(command: str, arguments: list[str]) -> None:
    sweep = any(flag in arguments for flag in ("-m", "--multirun", "hydra.mode=MULTIRUN"))
    arguments = _with_saved_config(arguments)
    _check_flags(arguments)
    if command == "train" and any(each.startswith(("--config-dir", "-cd")) for each in arguments):
        arguments = [re.sub("^experiment=", "+experiment=", each) for each in arguments]
    arguments = _with_own_task(arguments)
    arguments = [_as_override(argument, sweep) for argument in arguments]
    if sweep:
        _launch_sweep(command, [each for each in arguments if each not in ("-m", "--multirun")])
    else:
        _launch(command, arguments, sweep=False)


def _launch(command: str, arguments: list[str], sweep: bool) -> None:
    original = sys.argv
    sys.argv = [sys.argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise errors instead of printing them
    failures: list[Exception] = []

    def job(config: DictConfig) -> float | None:
        sys.argv = original  # DDP starts its other processes from this
        try:
            score = _run(command, config)
        except Exception as error:
            if sweep:
                record_job(None, error)
                raise
            failures.append(error)  # raised here, it would get a preamble from Hydra
            return None
        if sweep:
            record_job(score)
        return score

    try:
        hydra.main(str(CONF), command, version_base="1.3")(job)()
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error, command)) from error
    finally:
        sys.argv = original


def _launch_sweep(command: str, arguments: list[str]) -> None:
    """Run all jobs, end with their table, and name each one that failed."""
    given = dict(each.lstrip("+").partition("=")[::2] for each in arguments)
    _refuse_ddp(given)
    Watcher.folder = None
    arguments = [
        "-m",
        f"++hydra.callbacks.watcher._target_={Watcher.__module__}.Watcher",
        *arguments,
    ]
    with ExitStack() as held:
        folder = None
        if "output_dir" in given and "hydra.sweep.dir" not in given:
            path = Path(given["output_dir"].strip("'\"")).expanduser()
            if given["output_dir"].strip("'\"").startswith("~"):
                arguments = [each for each in arguments if not each.startswith("output_dir=")]
                arguments.insert(1, _as_override(f"output_dir={path}", False))
            inputs = _values_of(each for each in arguments if _may_name_an_input(each))
            folder = held.enter_context(RunFolder(path, files_named_in(inputs)))
            folder.take(command, given.get("overwrite") == "true")  # before Hydra's multirun.yaml
        failure = None
        try:
            _launch(command, arguments, sweep=True)
        except Exception as error:
            failure = error
        jobs: list[Row] = report_jobs(Watcher.folder) if Watcher.folder else []
        failed = [job for job in jobs if job["error"]]
        if folder is not None and (
            len(failed) < len(jobs) or any(folder.path.glob("*/config.yaml"))
        ):
            folder.started()
        if failed and isinstance(failure, InputError):
            causes = " ".join(
                f"Job {job['job']} ({job['settings']}): {job['error']}" for job in failed
            )
            raise InputError(f"{len(failed)} of {len(jobs)} jobs failed. {causes}") from failure
        if failure is not None:
            raise failure


def _may_name_an_input(argument: str) -> bool:
    return argument.lstrip("+").startswith(("data.", "ckpt=", "resume=", f"{REPEAT}="))


def _values_of(arguments: Iterable[str]) -> list[Any]:
    """Each value that these overrides give to any job."""
    overrides = map(_parsed, arguments)
    return [
        [getattr(value, "text", value) for value in each.sweep_iterator()]
        if each.is_choice_sweep()
        else each.value()
        for each in overrides
        if each is not None
    ]


def _parsed(argument: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def _run(command: str, config: DictConfig) -> float | None:
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from unfolded_vamp.cli import jobs

    try:
        return getattr(jobs, command)(config)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from error


def _with_saved_config(arguments: list[str]) -> list[str]:
    """Hydra's flags for another primary config, as the key that repeats a run from its own."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--config-path", "-cp", "--config-dir", "-cd")
    flags = {each.partition("=")[0] for each in arguments}
    if not flags & {"--config-name", "-cn", "--config-path", "-cp"}:
        return arguments
    try:
        given, rest = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}: write --config-path RUN --config-name config.") from None
    name = (given.config_name or "config").removesuffix(".yaml")
    return [f"+{REPEAT}={Path(given.config_path or '.').expanduser() / name}.yaml", *rest]


def _with_own_task(arguments: list[str]) -> list[str]:
    """With `data._target_`, the keys of `data.*` are those of the user's class."""
    keys = [each.lstrip("+").partition("=")[0] for each in arguments]
    if "data._target_" not in keys:
        return arguments
    admitted = [
        f"++{each.lstrip('+')}" if key.startswith("data.") else each
        for key, each in zip(keys, arguments, strict=True)
    ]
    return admitted if "data" in keys else ["data=own", *admitted]


def _check_flags(arguments: list[str]) -> None:
    for flag in (each.partition("=")[0] for each in arguments if each.startswith("-")):
        if flag not in ("-h", "-m", "-c", "-p", "-i", "-cd") and flag[2:] not in _FLAGS:
            raise InputError(
                f"There is no option {flag}: settings are written key=value. See --help."
            )


def _as_override(argument: str, sweep: bool) -> str:
    """Quote paths, which Hydra's grammar would misread. Admit the Trainer's and priors' keys."""
    key, equals, value = argument.partition("=")
    if key.startswith(
        ("trainer.", "model.prior.", "model.own_layer.", "training.loss.", "data.likelihood.")
    ):
        return f"++{argument}"
    if ".".join(key.split(".")[:2]) in _task_keys():  # the task may come from a checkpoint
        return _as_override(f"++{argument}", sweep)
    name = key.lstrip("+")
    # The keys of a user's own task are not known. Text that is no value of Hydra's is a path.
    is_text = name.startswith("data.") and equals and _parsed(argument) is None
    is_text = is_text and not value.startswith(("[", "{"))
    if not (name in _path_keys() or is_text) or not equals or value == "null":
        return argument
    if not value:
        raise InputError(f"{key} is empty: give a path.")
    if re.fullmatch(r"'.*'|\".*\"", value):
        return argument
    several = sweep and key != "output_dir" and not Path(value).expanduser().exists()
    paths = [path.replace("${", r"\${") for path in (value.split(",") if several else [value])]
    return f"{key}=" + ",".join(QuotedString(path, Quote.single).with_quotes() for path in paths)


@cache
def _path_keys() -> set[str]:
    """Those whose comment in conf/ starts with "path:"."""
    files = {"": CONF.glob("*.yaml"), "data.": CONF.glob("data/*.yaml")}
    return {REPEAT} | {
        prefix + key
        for prefix, paths in files.items()
        for path in paths
        for key in re.findall(r"^(\w+):.*# path:", path.read_text("utf-8"), re.M)
    }


@cache
def _task_keys() -> set[str]:
    groups = [yaml.safe_load(path.read_bytes()) for path in (CONF / "data").glob("*.yaml")]
    return {f"data.{key}" for group in groups if "task" in group for key in group}


def _refuse_ddp(given: dict[str, str]) -> None:
    devices = set(given.get("trainer.devices", "1").split(","))
    if "ddp" in given.get("trainer", "") + given.get("trainer.strategy", "") or devices != {"1"}:
        raise InputError(
            "A sweep cannot use DDP, whose processes would each start the sweep again. Run one "
            "process per job, with hydra/launcher=joblib or slurm, or run DDP without -m."
        )


def _explain(error: Exception, command: str) -> str:
    text = str(error)
    if command == "train" and text.startswith("Could not override 'experiment'"):
        return "Experiments belong to evaluate: run evaluate experiment=NAME."
    if unknown := re.match(r"Could not override '([^']*)'", text):
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            known = flattened(cast(dict[str, Any], OmegaConf.to_container(hydra.compose(command))))
        check_keys("", [unknown[1]], [*known, "data", "model", "trainer", "experiment"])
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override!r}: write key=value. See --help."
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}. Add -m to sweep, or write a list in brackets: key=[a,b]."
    if "launcher" in text and "Could not find" in text:
        text = f"joblib and slurm need the extra [sweeps] installed. {text}"
    return (
        text.split("Config search path")[0].split("    full_key")[0].split("Set the environment")[0]
    )


class Watcher(Callback):
    """Learns from Hydra where the sweep goes."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Watcher.folder = Path(str(config.hydra.sweep.dir))


def record_job(score: float | None, error: Exception | None = None) -> None:
    job = HydraConfig.get()
    outcome = {"job": job.job.num, "overrides": list(job.overrides.task), "score": score}
    outcome["error"] = error and (" ".join(str(error).split()) or type(error).__name__)
    with Journal(Path(job.runtime.output_dir)) as journal:
        write_json(journal.folder / "job.json", outcome)


def report_jobs(folder: Path) -> list[Row]:
    """Print and store one row per job, with the settings in which the jobs differ."""
    jobs = [json.loads(path.read_bytes()) for path in folder.glob("*/job.json")]
    jobs.sort(key=lambda job: job["job"])
    shared = set.intersection(*(set(job["overrides"]) for job in jobs)) if jobs else set()
    rows = [
        {
            "job": job["job"],
            "settings": " ".join(
                each.lstrip("+") for each in job["overrides"] if each not in shared
            ),
            "score": job["score"],
            "error": job["error"],
        }
        for job in jobs
    ]
    if rows:
        with Journal(folder):
            write_table(folder / "sweep.csv", rows)
        print(f"\n{as_text(rows, _COLUMNS)}")
    return rows
