"""How time and memory grow. Each figure comes from a process of its own: `growth.py CASE SIZE`."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from benchmarks import pictures
from benchmarks.timing import race
from unfolded_vamp import SubsampledDCT, load_pretrained
from unfolded_vamp.evaluation.contenders import final_score, paper_network
from unfolded_vamp.evaluation.rows import Row
from unfolded_vamp.evaluation.runner import Runner
from unfolded_vamp.problems.settings import DataSettings
from unfolded_vamp.problems.source import ProblemSource

CASES = {
    "signals": (1000, 10_000, 100_000),
    "problems": (2000, 20_000),
    "N, average": (256, 512, 1024, 2048),
    "N, individual": (128, 256, 512, 1024),
    "N, DCT": (10_000, 100_000, 1_000_000),
    "side, picture": (128, 512),
}
TRAINING = "training, individual"


def measure() -> list[Row]:
    """Per case and size: seconds, and the peak megabytes beyond inputs and outputs."""
    rows = []
    for case, sizes in (CASES | {TRAINING: (3,)}).items():
        for size in sizes:
            line = [sys.executable, "-m", "benchmarks.growth", case, str(size)]
            output = subprocess.run(line, capture_output=True, text=True, check=True).stdout
            rows.append({"case": case, "size": size} | json.loads(output.splitlines()[-1]))
    return rows


def import_ratio(rounds: int) -> float:
    def importing(name: str) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)

    timed = race({name: importing(name) for name in ("unfolded_vamp", "torch")}, rounds)
    return timed["unfolded_vamp"].over(timed["torch"])


def _job(case: str, size: int) -> Callable[[], Any]:
    net = load_pretrained("paper").requires_grad_(False)
    if case == "problems":
        methods = {"net": final_score(net)}
        return lambda: Runner().score(ProblemSource(DataSettings()), "test", size, methods)
    if case == TRAINING:
        return lambda: _train(size)
    if case == "side, picture":
        return pictures.problem("camera", False, size).ours
    if case == "N, DCT":
        operator, y = SubsampledDCT(size, torch.randperm(size)[: size // 2]), torch.randn(size // 2)
        return lambda: net(operator, y, 0.02)
    N, S = (258, size) if case == "signals" else (size, 100 if case == "N, average" else 4)
    if case == "N, individual":
        net = paper_network(net.prior, "individual", "cNLE").requires_grad_(False)
    drawn = ProblemSource(DataSettings(N, N // 2, N // 21)).draw("test", 0, 1, min(S, 100))
    signals = drawn.y[0].repeat(max(1, S // 100), 1)
    return lambda: net(drawn.A[0], signals, drawn.noise_var)


def _train(steps: int) -> None:
    from unfolded_vamp.cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        sizes = [f"trainer.max_steps={steps}", "problems=50"]
        main(["train", "model.variances=individual", *sizes, f"output_dir={folder}"])


def _megabytes(name: str) -> float:
    """From Linux. `getrusage` would report the peak of the parent process, if that is higher."""
    (kilobytes,) = re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def _measure_one(case: str, size: int) -> dict[str, float]:
    torch.set_num_threads(1)
    if case != TRAINING:
        _job(case, 50 if case in ("signals", "problems") else 64)()  # loads the libraries' code
    job = _job(case, size)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = 0 if case == TRAINING else _megabytes("VmRSS")
    seconds: list[float] = []
    while sum(seconds) < 2:
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
        if len(seconds) == 1:
            outputs = sum(part.nbytes for part in result[:3]) if isinstance(result, tuple) else 0
            megabytes = max(0, _megabytes("VmHWM") - before - outputs / 1e6)
        del result
    return {"seconds": sorted(seconds)[len(seconds) // 2], "megabytes": megabytes}


if __name__ == "__main__":
    print(json.dumps(_measure_one(sys.argv[1], int(sys.argv[2]))))
