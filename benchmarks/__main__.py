"""Print the time and error of every method, how we grow, and each target with its verdict."""

import argparse
import platform

import torch
from threadpoolctl import threadpool_limits

from benchmarks import growth, speed
from unfolded_vamp.evaluation.rows import Row, as_text


def growth_targets(rows: list[Row], rounds: int) -> list[Row]:
    targets = []
    for case in ("signals", "problems"):
        usual, tenfold = [row for row in rows if row["case"] == case][-2:]
        ratio, more = (
            tenfold["seconds"] / usual["seconds"],
            tenfold["megabytes"] - usual["megabytes"],
        )
        targets.append(speed.target(f"time at ten times the {case}", ratio, at_most=12))
        targets.append(speed.target(f"more MB at ten times the {case}", more, at_most=50))
    return [
        *targets,
        speed.target(
            "GB of training with individual variances", rows[-1]["megabytes"] / 1e3, at_most=4
        ),
        speed.target("import over that of torch", growth.import_ratio(rounds), at_most=1.2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="timed rounds, after one warm-up")
    parser.add_argument("--no-growth", action="store_true", help="measure the speed alone")
    given = parser.parse_args()

    torch.set_num_threads(1)
    print(f"{platform.machine()}, torch {torch.__version__}, one thread, {given.rounds} rounds\n")
    with threadpool_limits(1), torch.no_grad():
        methods, targets = speed.measure(given.rounds)
    columns = {"work": ("work", ""), "method": ("name", ""), "ms/signal": ("ms", ".3f")}
    errors = {
        "NMSE": lambda row: f"{row['nmse']:.3e}" if "nmse" in row else "",
        "stderr": ("stderr", ".1e"),
    }
    print(as_text(methods, columns | errors), end="\n\n", flush=True)
    if not given.no_growth:
        rows = growth.measure()
        columns = {"growing": ("case", ""), "size": ("size", ","), "seconds": ("seconds", ".3f")}
        print(as_text(rows, columns | {"MB": ("megabytes", ".0f")}), end="\n\n")
        targets += growth_targets(rows, given.rounds)
    columns = {"figure": ("name", ""), "measured": ("ratio", ".2f"), "target": ("target", "")}
    print(as_text(targets, columns | {"verdict": ("verdict", "")}))


if __name__ == "__main__":
    main()
