"""The shipped MIMO weights beside tuned EP: on other systems than 16 x 16, and in time."""

import argparse
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from benchmarks.timing import race
from unfolded_vamp import UnfoldedVAMP, load_pretrained
from unfolded_vamp.baselines.expectation_propagation import expectation_propagation
from unfolded_vamp.tasks.mimo.problems import MimoSettings
from unfolded_vamp.tasks.mimo.report import baseline, count_errors, learned, tuned_damping
from unfolded_vamp.tasks.mimo.task import MimoTask
from unfolded_vamp.tasks.random import stream_generator
from unfolded_vamp.tasks.rows import Row, as_text, paired

# Transmitters, receivers, correlation, and SNRs at which EP's error rate is near 1e-1 and 1e-3.
SYSTEMS = [
    (16, 16, 0.0, (17, 20)),
    (8, 8, 0.0, (17, 24)),
    (32, 32, 0.0, (17, 19)),
    (8, 16, 0.0, (11, 15)),
    (16, 32, 0.0, (11, 14.5)),
    (16, 16, 0.6, (22, 26)),
    (8, 16, 0.6, (14, 19)),
]
_PROBABILITIES = (0.001, 0.01, 0.1, 0.3)  # the edges of the bins in which the ratios are checked
_ERRORS = 500
_CPU = torch.device("cpu")
_COLUMNS = {
    "transmitters x receivers": ("name", ""),
    "correlation": ("correlation", "g"),
    "SNR": ("snr_db", "g"),
    "EP's symbol error rate": ("ep", ".1e"),
    "ours over EP's": lambda row: f"{1 + row['relative']:.2f} ± {row['relative_stderr']:.2f}",
    "wrong bits over the stated, for p from 0.001, 0.01 and 0.1": ("calibration", ""),
}


def compared(net: UnfoldedVAMP, task: MimoTask, snr_db: float, most: int) -> Row:
    counts = torch.zeros(2, len(_PROBABILITIES) - 1)

    def detect(batch: dict[str, Any]) -> torch.Tensor:
        estimate = net(batch["A"], batch["y"], batch["noise_var"])
        wrong = (estimate.llr > 0) != task.symbols.labels(batch["x"])
        stated = (-estimate.llr.abs()).sigmoid()
        for k, (low, high) in enumerate(pairwise(_PROBABILITIES)):
            near = (low <= stated) & (stated < high)
            counts[:, k] += torch.stack([wrong[near].sum(), stated[near].sum()])
        return estimate.mean

    damping = tuned_damping(task, snr_db, _CPU, len(net.layers), most // 8)
    ep = baseline(task, partial(expectation_propagation, damping=damping))
    tallies = count_errors(task, snr_db, _CPU, "test", {"ours": detect, "EP": ep}, 1000, most)
    row = paired(np.array(tallies["ours"].symbols), np.array(tallies["EP"].symbols))
    calibration = ", ".join(f"{each:.1f}" for each in counts[0] / counts[1])
    return row | {"ep": tallies["EP"].row()["ser"], "calibration": calibration}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mimo", description=__doc__)
    parser.add_argument("--vectors", type=int, default=20_000, help="the most for each row")
    given = parser.parse_args()

    torch.set_num_threads(1)
    net = load_pretrained("mimo").requires_grad_(False)
    tasks = [
        MimoTask(MimoSettings(N, M, 16, snrs, correlation, 0.0, snrs, _ERRORS), 0, {})
        for N, M, correlation, snrs in SYSTEMS
    ]
    rows = [
        compared(net, task, snr_db, given.vectors)
        | {"name": f"{task.data.transmitters} x {task.data.receivers}"}
        | {"correlation": task.data.correlation, "snr_db": snr_db}
        for task in tasks
        for snr_db in task.data.test_snr_db
    ]
    print(as_text(rows, _COLUMNS))

    blocks = [tasks[0].at_snr("test", 250, 20, stream_generator(0, "test", k)) for k in range(4)]
    detectors = (learned(net), baseline(tasks[0], partial(expectation_propagation, damping=0.02)))
    jobs = [partial(lambda detect: [detect(each) for each in blocks], one) for one in detectors]
    timed = race({"ours": jobs[0], "EP": jobs[1]}, 9)
    print(
        f"\n1,000 vectors at 16 x 16 take {timed['ours'].seconds:.2f} s on one thread: "
        f"{timed['ours'].over(timed['EP']):.2f} of EP's time. The target is 1.3."
    )


if __name__ == "__main__":
    main()
