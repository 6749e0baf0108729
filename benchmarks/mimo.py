"""The MIMO detector beside unbiased K-best search and tuned EP, and the calibration of its LLRs."""

import argparse
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from unfolded_vamp import MIMODetector, load_pretrained
from unfolded_vamp.experiments.scores import Row, as_text, paired
from unfolded_vamp.mimo.baselines import expectation_propagation, k_best
from unfolded_vamp.mimo.problems import MimoSettings
from unfolded_vamp.mimo.report import baseline, count_errors, error_row, learned, tuned_damping
from unfolded_vamp.mimo.task import MimoTask

# Transmitters, receivers, order, correlation, and an SNR with about 1% of wrong symbols.
SYSTEMS = [
    (8, 8, 16, 0.0, 19),
    (16, 16, 16, 0.0, 18),
    (16, 16, 64, 0.0, 25),
    (16, 16, 16, 0.6, 22),
    (32, 32, 16, 0.0, 17.5),
    (8, 16, 16, 0.6, 16),
]
_PATHS = 16
_EP_ITERATIONS = 10
_PROBABILITIES = (0.001, 0.01, 0.1, 0.5)  # the edges of the bins in which the LLRs are checked
_CPU = torch.device("cpu")
_COLUMNS = {
    "system": ("name", ""),
    "correlation": ("correlation", "g"),
    "SNR": ("snr_db", "g"),
    "our symbol error rate": ("ser", ".1e"),
    "over K-best 16": ("K-best", ""),
    "over EP": ("EP", ""),
    'over the "mimo" layers': ("layers", ""),
    "wrong bits over the stated, for p from 0.001, 0.01 and 0.1": ("calibration", ""),
}


def compared(task: MimoTask, snr_db: float, vectors: int) -> Row:
    detector = MIMODetector(points=task.symbols.values, paths=_PATHS)
    points = torch.tensor(task.symbols.values)
    counts = torch.zeros(2, len(_PROBABILITIES) - 1)

    def detect(batch: dict[str, Any]) -> torch.Tensor:
        llr = detector(batch["y"], batch["A"][:, None], batch["noise_var"])
        wrong = (llr > 0) != task.symbols.labels(batch["x"])
        stated = (-llr.abs()).sigmoid()
        for k, (low, high) in enumerate(pairwise(_PROBABILITIES)):
            near = (low <= stated) & (stated < high)
            counts[:, k] += torch.stack([wrong[near].sum(), stated[near].sum()])
        return points[((llr > 0) * 2 ** torch.arange(detector.bits).flip(0)).sum(-1)]

    damping = tuned_damping(task, snr_db, _CPU, _EP_ITERATIONS, vectors // 8)
    others = {
        "K-best": baseline(task, partial(k_best, K=_PATHS)),
        "EP": baseline(task, partial(expectation_propagation, damping=damping)),
    }
    if task.data.qam == 16:  # which those weights are for
        others["layers"] = learned(load_pretrained("mimo"))
    scores = count_errors(task, snr_db, _CPU, "test", {"ours": detect} | others, vectors, vectors)
    row: Row = {"ser": error_row(task, scores["ours"])["ser"]}
    for name in others:
        ratio = paired(scores["ours"].values[0], scores[name].values[0])
        row[name] = f"{1 + ratio['relative']:.2f} ± {ratio['relative_stderr']:.2f}"
    return row | {"calibration": ", ".join(f"{each:.1f}" for each in counts[0] / counts[1])}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mimo", description=__doc__)
    parser.add_argument("--vectors", type=int, default=10_000, help="for each row")
    given = parser.parse_args()

    torch.set_num_threads(1)
    rows = []
    for N, M, qam, correlation, snr_db in SYSTEMS:
        settings = MimoSettings(N, M, qam, [snr_db] * 2, correlation, 0.0, [snr_db], 500)
        row = {"name": f"{N} x {M}, {qam}-QAM", "correlation": correlation, "snr_db": snr_db}
        rows.append(row | compared(MimoTask(settings, 0, {}), snr_db, given.vectors))
    print(as_text(rows, _COLUMNS))


if __name__ == "__main__":
    main()
