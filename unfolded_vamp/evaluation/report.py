"""Write a study's report into the folder of its run."""

from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from unfolded_vamp.storage.atomic import write_figure, write_json, write_table
from unfolded_vamp.storage.journal import Journal
from unfolded_vamp.tasks.report import Report

RESULTS_FORMAT = 1


def write_report(folder: Path, report: Report, facts: dict[str, Any], metric: str) -> None:
    """results.json comes last: where it exists, the run is complete."""
    for name, rows in {"results": report.rows, **report.tables}.items():
        write_table(folder / f"{name}.csv", rows)
    for name, figure in report.figures.items():
        for suffix in ("png", "pdf"):
            write_figure(folder / "figures" / f"{name}.{suffix}", figure)
    suffix = f".test{Journal.mark_in(folder)}"
    with SummaryWriter(str(folder / "tensorboard"), filename_suffix=suffix) as board:
        board.add_text("test/table", f"{report.text}\n\n{report.conclusion}".strip())
        for name, figure in report.figures.items():
            board.add_figure(f"test/{name}", figure, close=False)
        seen: dict[str, int] = {}
        for row in report.rows:
            tag = "/".join(filter(None, ["test", row.get("panel"), row["name"]]))
            seen[tag] = seen.get(tag, -1) + 1
            if (score := row.get("nmse", row.get(metric))) is not None:
                board.add_scalar(tag, score, seen[tag])
    facts = facts | ({"verdict": report.conclusion} if report.conclusion else {})
    write_json(folder / "results.json", {"format": RESULTS_FORMAT, **facts, "rows": report.rows})
