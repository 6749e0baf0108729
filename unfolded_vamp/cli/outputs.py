"""What a run shows and writes: the TensorBoard logger, the progress bar, and the report."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfolded_vamp.cli.config import flattened
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import summarise
from unfolded_vamp.storage.atomic import write_figure, write_json, write_table
from unfolded_vamp.storage.journal import Journal
from unfolded_vamp.training.module import VAMPModule

RESULTS_FORMAT = 1


class EventLogger(TensorBoardLogger):
    """Writes events alone: the run's config.yaml already holds what hparams.yaml would."""

    def __init__(self, folder: Path) -> None:
        mark = Journal.mark_in(folder)
        super().__init__(folder, name="", version="", default_hp_metric=False, filename_suffix=mark)

    def save(self) -> None:
        pass


class FigureLogger(Callback):
    """After each validation, its figures. And the starting point, which no logger gets."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.hyperparameters = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in flattened(config).items()
        }

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if (writer := _writer(trainer)) is not None:
            for summary in hparams(self.hyperparameters, {"validation/nmse": 0}):
                writer.file_writer.add_summary(summary)
            # Charts with both curves, in TensorBoard's Custom Scalars tab.
            chart = ["Multiline", ["validation/nmse", "validation/baseline_nmse"]]
            ranges = ["Multiline", ["validation/range_db", "validation/baseline_range_db"]]
            charts = {"NMSE and fixed baseline": chart, "The same over the range, in dB": ranges}
            writer.add_custom_scalars({"validation": charts})

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, VAMPModule)
        if (writer := _writer(trainer)) is None:
            return
        if module.validates_in_part:
            return
        if trainer.sanity_checking:  # where Lightning logs nothing
            for tag, value in module.validation_figures().items():
                writer.add_scalar(tag, value, trainer.global_step)
        for name, figure in _figures(module).items():
            writer.add_figure(f"validation/{name}", figure, trainer.global_step, close=False)
        writer.flush()


class StepBar(ProgressBar):
    """One bar over all steps. Lightning's own counts epochs, and an endless stream has none."""

    def __init__(self) -> None:
        super().__init__()
        self.bar = progress_bar(disable=True)
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total = trainer.max_steps if trainer.max_steps >= 0 else None
        self.bar = progress_bar(
            desc="training", total=total, initial=trainer.global_step, unit=" steps",
            smoothing=0.01, disable=not self.enabled,
        )  # fmt: skip

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.scores:
            self.bar.set_postfix(_postfix(module), False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


def _postfix(module: VAMPModule) -> dict[str, str]:
    scores = module.scoreboard.figures()
    shown = ["nmse" if module.task is None else module.task.metric, "baseline_nmse"]
    return {name: f"{scores[name]:.5g}" for name in shown if name in scores}


def _writer(trainer: Trainer) -> Any:
    boards = [each for each in trainer.loggers if isinstance(each, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None


def _figures(module: VAMPModule) -> dict[str, Figure]:
    rows = [
        summarise(name, scores, module.scoreboard.signal_length) | {"layer": k}
        for name, per_layer in module.scores.items()
        for k, scores in enumerate(per_layer.numpy(), 1)
    ]
    is_papers = module.task is not None and module.task.is_papers
    N = None if is_papers else module.scoreboard.signal_length
    drawn = {
        "schedule": figures.schedule(module.network.d.tolist(), module.network.e.tolist()),
        "nmse_per_layer": figures.curves(rows, "layer", "layer", N=N),
    }
    if module.validated is None or module.task is None:
        return drawn
    shown = {"truth": module.validated.x, "network": module.validated.mean}
    return drawn | module.task.figures(shown)


def write_report(folder: Path, report: Report, facts: dict[str, Any], metric: str) -> None:
    """results.json comes last: where it exists, the run is complete."""
    for name, rows in {"results": report.rows, **report.tables}.items():
        write_table(folder / f"{name}.csv", rows)
    for name, figure in report.figures.items():
        for suffix in ("png", "pdf"):
            write_figure(folder / "figures" / f"{name}.{suffix}", figure)
    suffix = f".test{Journal.mark_in(folder)}"
    with SummaryWriter(str(folder / "tensorboard"), filename_suffix=suffix) as writer:
        writer.add_text("test/table", f"{report.text}\n\n{report.conclusion}".strip())
        for name, figure in report.figures.items():
            writer.add_figure(f"test/{name}", figure, close=False)
        seen: dict[str, int] = {}
        for row in report.rows:
            tag = "/".join(filter(None, ["test", row.get("panel"), row["name"]]))
            seen[tag] = seen.get(tag, -1) + 1
            if (score := row.get("nmse", row.get(metric))) is not None:
                writer.add_scalar(tag, score, seen[tag])
    facts = facts | ({"verdict": report.conclusion} if report.conclusion else {})
    write_json(folder / "results.json", {"format": RESULTS_FORMAT, **facts, "rows": report.rows})
