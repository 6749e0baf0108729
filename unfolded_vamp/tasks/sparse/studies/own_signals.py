"""The table for a user's example signals: the network beside what they could have had instead."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.priors.gaussian_fit import MOST_ENTRIES, GaussianFit, fit_gaussian
from unfolded_vamp.tasks import figures
from unfolded_vamp.tasks.report import Report
from unfolded_vamp.tasks.rows import Row, as_text, paired, percent
from unfolded_vamp.tasks.sparse.networks import final_score
from unfolded_vamp.tasks.sparse.runner import Block, Method
from unfolded_vamp.tasks.sparse.study import Evaluation

_SHOWN = 8  # signals in the figure
_NAMES = {"wiener": "the Wiener filter", "recover": "recover with no training", "lasso": "Lasso"}
_COLUMNS = {
    "row": ("name", ""),
    "relative error": lambda row: "diverged" if row["nmse"] is None else f"{row['error']:.3e}",
    "stderr": ("error_stderr", ".1e"),
    "dB": ("db", ".2f"),
    "signals": ("problems", ","),
    "against learned": lambda row: "" if row["name"] == "learned" else percent(row),
    "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
}


def own_signals_report(evaluation: Evaluation) -> Report:
    source = evaluation.source
    settings = evaluation.settings
    notes = []
    methods = {"learned": final_score(evaluation.network)}
    fit = None
    if source.data.N <= MOST_ENTRIES:
        fit = fit_gaussian(source.pools["train"])
        methods["wiener"] = _wiener(fit)
    else:
        notes.append(f"The Wiener filter was left out, since N is past {MOST_ENTRIES:,}.")
    scores = evaluation.score(evaluation.network.variances, methods)
    count = min(settings.problems, settings.recover_problems)
    assert evaluation.tools is not None
    untrained = {"recover": _recover(evaluation.tools.solve)}
    scores |= evaluation.runner.score(source, settings.stream, count, untrained, "recover")
    measured = {name: evaluation.measured(name, found, {}) for name, found in scores.items()}
    names = dict.fromkeys(settings.yardsticks)
    if source.dtype.is_complex:
        notes.append("Lasso was left out: it needs real data.")
    else:
        names["lasso"] = None
    measured |= evaluation.measure_baselines(list(names))

    rows = []
    for row, values in measured.values():
        others = {other: paired(values, theirs) for other, (_, theirs) in measured.items()}
        if row["nmse"] is not None:
            row |= {"error": row["nmse"] * source.data.N}
            row |= {"error_stderr": row["stderr"] * source.data.N}
        rows.append(row | {"reference": "learned", **others["learned"], "paired": others})
    notes.insert(
        0,
        f"The error is the mean of ‖x̂ − x‖² / ‖x‖² on {settings.stream} signals. Differences are "
        "paired; rows with fewer signals have the first ones.",
    )
    text = "\n".join([as_text(rows, _COLUMNS), "", *notes])
    return Report(
        rows, text, {"signals": _figure(evaluation, fit)}, conclusion=_conclusion(rows[0])
    )


def _wiener(fit: GaussianFit) -> Method:
    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.problems
        return block.nmse(fit.wiener(A, y, noise_var)[None])

    return Method("wiener", score)


def _recover(solve: Callable[..., Tensor]) -> Method:
    """Given the noise, like the other rows, and with the block as its batch."""

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.problems
        return block.nmse(solve(A, y, noise_var)[None])

    return Method("recover", score)


def _conclusion(learned: Row) -> str:
    if learned["nmse"] is None:
        return "Training did not pay: the network's estimates are not finite."
    baselines = {name: pair for name, pair in learned["paired"].items() if name in _NAMES}
    baselines = {name: pair for name, pair in baselines.items() if pair["relative"] is not None}
    name = max(baselines, key=lambda name: baselines[name]["relative"])
    relative = baselines[name]["relative"]
    size = f"{abs(10 * math.log10(max(1 + relative, 1e-30))):.1f} dB"
    baseline = f"the best alternative, {_NAMES[name]}"
    if abs(relative) <= max(2 * baselines[name]["relative_stderr"], 0.01):
        return f"Training did not clearly pay: the network is as good as {baseline}, within chance."
    if relative < 0:
        return f"Training paid: the network has {size} less error than {baseline}."
    return (
        f"Training did not pay: the network has {size} more error than {baseline}. Try "
        "model=denoiser, or more examples."
    )


@torch.no_grad()
def _figure(evaluation: Evaluation, fit: GaussianFit | None) -> figures.Figure:
    source = evaluation.source
    stream = evaluation.settings.stream
    A, y, x, noise_var = source.draw(stream, 0, 1, source.available(stream, _SHOWN))
    shown = {"truth": x[0]}
    if fit is not None:
        shown["Wiener filter"] = fit.wiener(A, y, noise_var)[0]
    network = evaluation.network.on(y)
    shown["network"] = run_eager(network, Batch(A, y), noise_var).mean[0]
    return figures.signals({name: part.numpy() for name, part in shown.items()}, source.data.shape)
