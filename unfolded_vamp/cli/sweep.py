"""A sweep's report. Its jobs may run on other machines, so each leaves its outcome in a file."""

import json
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfolded_vamp.experiments.scores import Row, as_text
from unfolded_vamp.storage.atomic import write_json, write_table
from unfolded_vamp.storage.journal import Journal

_COLUMNS = {
    "job": ("job", ""),
    "settings": ("settings", ""),
    "score": ("score", ".4e"),
    "error": ("error", ""),
}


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
