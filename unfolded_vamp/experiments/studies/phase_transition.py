"""Where recovery works: success over M/N and s/M, beside the boundary of state evolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_vamp.core.checks import check_count, check_each, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.core.tensors import widened
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import Row, as_text
from unfolded_vamp.experiments.sparse.networks import final_score
from unfolded_vamp.experiments.sparse.runner import Block
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.study import Evaluation, Study
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.state_evolution import state_evolution

_DAMPING = 0.8  # keeps the fixed points of plain VAMP. As oLE, since cNLE diverges near M = N
_BISECTIONS = 6  # give the boundary to 0.01


@dataclass(frozen=True)
class PhaseTransition(Study):
    """A problem is a success if its relative error is below `success_db`.

    VAMP knows the prior and the noise. Lasso gets the weight that the truth likes best.
    """

    sampling: Sequence[float]  # M / N
    loads: Sequence[float]  # s / M
    layers: int
    success_db: float

    def __post_init__(self) -> None:
        for name in ("sampling", "loads"):
            check_each(f"study.{name}", getattr(self, name), check_number, above=0, at_most=1)
        check_count("study.layers", self.layers, at_most=MAX_LAYERS)
        check_number("study.success_db", self.success_db)

    def run(self, evaluation: Evaluation) -> Report:
        source = evaluation.source
        data = source.data
        if source.own_matrix is not None or source.pools or data.prior or data.likelihood:
            raise InputError("This study varies M and s, so it needs random sparse problems.")
        if source.dtype.is_complex:
            raise InputError("scikit-learn has no complex Lasso: leave out data.complex.")
        runner = evaluation.runner
        quiet = replace(evaluation, runner=runner.without_bar())
        rows = []
        boundary = []
        for sampling in progress_bar(self.sampling, unit=" columns", disable=not runner.progress):
            M = max(1, round(sampling * data.N))
            for load in self.loads:
                there = quiet.changed(M=M, s=max(1, round(load * M)))
                rows += [row | {"M/N": sampling, "s/M": load} for row in self._successes(there)]
            boundary.append({"M/N": sampling, "predicted": self._predicted(source, M)})
        for point in boundary:
            for name in ("VAMP", "Lasso"):
                column = [row for row in rows if (row["name"], row["M/N"]) == (name, point["M/N"])]
                point[name] = max(
                    (row["s/M"] for row in column if row["success"] >= 0.5), default=0
                )
        table = as_text(boundary, {key: (key, ".2f") for key in boundary[0]})
        text = f"The largest s/M at which half of the problems succeed:\n\n{table}"
        figures = {"phase_transition": _figure(rows, boundary)}
        return Report(rows, text, figures, {"boundary": boundary})

    def _successes(self, evaluation: Evaluation) -> list[Row]:
        source = evaluation.source
        network = UnfoldedVAMP(
            source.prior, self.layers, damping="oLE", d=_DAMPING, e=1, equalize=True
        )
        methods = {
            "VAMP": final_score(network),
            "Lasso": Method(_best_lasso, identity="lasso path"),
        }
        rows = []
        for name, scores in evaluation.score("average", methods).items():
            row, values = evaluation.measured(name, scores, {})
            share = float(np.mean(values * source.data.N < 10 ** (self.success_db / 10)))
            stderr = (share * (1 - share) / len(values)) ** 0.5
            rows.append(row | {"success": share, "success_stderr": stderr})
        return rows

    def _predicted(self, source: ProblemSource, M: int) -> float:
        low = 0.0
        high = 1.0
        for _ in range(_BISECTIONS):
            load = (low + high) / 2
            there = source.changed(M=M, s=max(1, round(load * M)))
            A = there.draw("validation", 0, 1, 1).A[0]
            error = state_evolution(A, there.prior, there.noise_var, self.layers)[-1]
            if error < 10 ** (self.success_db / 10) * there.prior.energy:
                low = load
            else:
                high = load
        return (low + high) / 2


def _best_lasso(block: Block) -> Tensor:
    from unfolded_vamp.experiments.baselines.lasso import lasso_path

    A, y, x = (widened(part.cpu()).numpy() for part in block.batch.arrays[:3])
    estimates = np.zeros_like(x)
    for k, s in np.ndindex(*x.shape[:2]):
        path = lasso_path(A[k], y[k, s])
        estimates[k, s] = path[((path - x[k, s]) ** 2).sum(1).argmin()]
    return block.nmse(torch.from_numpy(estimates).to(block.batch.x)[None])


def _figure(rows: list[Row], boundary: list[Row]) -> Figure:
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    sampling, loads = (sorted({row[key] for row in rows}) for key in ("M/N", "s/M"))
    line = sorted((point["M/N"], point["predicted"]) for point in boundary)
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("VAMP", "Lasso"), strict=True):
        found = {(row["M/N"], row["s/M"]): row["success"] for row in rows if row["name"] == name}
        shares = [[found[column, load] for column in sampling] for load in loads]
        mesh = axes.pcolormesh(sampling, loads, shares, cmap="Blues", vmin=0, vmax=1)
        axes.plot(*zip(*line, strict=True), "C1", label="predicted for VAMP")
        axes.set(title=name, xlabel="M / N", ylabel="s / M")
    axes.legend(loc="upper left")
    figure.colorbar(mesh, ax=figure.axes, label="share of successes")
    return figure
