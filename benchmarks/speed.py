"""Us, the peers and the arithmetic floor on the reference experiment, preparation included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import spgl1
import torch
from torch import Tensor

from benchmarks.timing import Timed, race
from tests import oracle
from unfolded_vamp import load_pretrained, recover
from unfolded_vamp.evaluation import peers
from unfolded_vamp.evaluation.contenders import paper_network
from unfolded_vamp.evaluation.rows import Row, mean_and_stderr
from unfolded_vamp.problems import paper
from unfolded_vamp.problems.scores import nmse
from unfolded_vamp.problems.settings import DataSettings
from unfolded_vamp.problems.source import Problems, ProblemSource

DATA = DataSettings()
SOURCE = ProblemSource(DATA)
RHO, NOISE_VAR = DATA.s / DATA.N, SOURCE.noise_var
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def measure(rounds: int) -> tuple[list[Row], list[Row]]:
    """A row per method, with its time and error, and a row per target."""
    net = load_pretrained("paper")
    methods: list[Row] = []

    def run(work: str, problems: Problems, jobs: dict[str, Any], times: int) -> dict[str, Timed]:
        timed = race(jobs, times)
        methods.extend(_row(work, name, each, problems.x) for name, each in timed.items())
        return timed

    batch = SOURCE.draw("test", 0, 1, 1000)
    A, y, x = (part[0] for part in batch[:3])
    fast, arrays = load_pretrained("fast"), _arrays(batch)
    jobs = {
        "paper weights": lambda: net(A, y, NOISE_VAR).mean,
        "40 products": lambda: _products(A, y, x),
        "fast weights": lambda: fast(A, y, NOISE_VAR).mean,
        "recover": lambda: recover(A, y).x,
    } | {name: partial(solver, *arrays) for name, solver in _tuned_peers().items()}
    shared = run("1,000 signals, one matrix", batch, jobs, rounds)
    peer = min(("OMP", "Lasso"), key=lambda name: shared[name].seconds)
    errors = {row["name"]: row["nmse"] for row in methods if "nmse" in row}

    few = batch.first(24)
    individual = paper_network(SOURCE.prior, "individual", "cNLE").double()
    jobs = {
        "individual, float64": lambda: individual(A.double(), few.y[0].double(), NOISE_VAR).mean,
        "literal, individual": partial(_literal, "individual", *_arrays(few)),
        "literal, average": partial(_literal, "average", *_arrays(few)),
        "spgl1": partial(
            _tuned([partial(_spgl1, c) for c in (0.7, 0.8, 0.9, 1)], 50), *_arrays(few)
        ),
    }
    slow = run("24 signals, one matrix", few, jobs, rounds)

    def against_floor(work: str, problems: Problems, times: int) -> float:
        A, y = (problems.A, problems.y) if problems.size > 1 else (problems.A[0], problems.y[0, 0])
        jobs = {
            "paper weights": lambda: net(A, y, NOISE_VAR).mean,
            "Gram and eigh": lambda: _decompose(A),
        }
        timed = run(work, problems, jobs, times)
        return timed["paper weights"].over(timed["Gram and eigh"])

    matrices = against_floor(
        "200 matrices, one signal each", SOURCE.draw("test", 1, 200, 1), rounds
    )
    single = against_floor("one matrix, one signal", batch.first(1), 30 * rounds)
    targets = [
        target(
            "1,000 signals over 40 products",
            shared["paper weights"].over(shared["40 products"]),
            at_most=2,
        ),
        target(
            f"{peer} over the fast weights", shared[peer].over(shared["fast weights"]), at_least=5
        ),
        target(
            "error of the fast weights over the best peer's",
            errors["fast weights"] / min(errors["OMP"], errors["Lasso"]),
            at_most=1,
        ),
        target(f"{peer} over recover", shared[peer].over(shared["recover"]), at_least=1),
        target("200 matrices over Gram and eigh", matrices, at_most=1.5),
        target("one signal over Gram and eigh", single, at_most=3),
        target(
            "literal over individual",
            slow["literal, individual"].over(slow["individual, float64"]),
            at_least=5,
        ),
    ]
    return methods, targets


def target(name: str, ratio: float, at_least: float = -np.inf, at_most: float = np.inf) -> Row:
    wanted = f"at least {at_least:g}" if at_least > -np.inf else f"at most {at_most:g}"
    verdict = "met" if at_least <= ratio <= at_most else "MISSED"
    return {"name": name, "ratio": ratio, "target": wanted, "verdict": verdict}


def _row(work: str, name: str, timed: Timed, x: Tensor) -> Row:
    row = {"work": work, "name": name, "ms": 1e3 * timed.seconds / x[..., 0].numel()}
    if timed.result is None:
        return row
    scores = nmse(torch.as_tensor(timed.result).reshape(x.shape), x, DATA.s).flatten().numpy()
    mean, stderr = mean_and_stderr(scores)
    return row | {"nmse": mean, "stderr": stderr or None}


def _tuned_peers() -> dict[str, Solver]:
    solvers = {}
    for name in ("OMP", "Lasso"):
        tried = peers.candidates(name.lower(), DATA.M, DATA.N, DATA.s, NOISE_VAR)
        solvers[name] = _tuned([partial(peers.solve, name.lower(), settings=s) for s in tried], 300)
    return solvers


def _tuned(solvers: list[Any], count: int) -> Solver:
    """The solver with the least error on validation problems."""
    problems = SOURCE.draw("validation", 0, 1, count)

    def error(solver: Solver) -> float:
        return float(nmse(torch.tensor(solver(*_arrays(problems))), problems.x[0], DATA.s).mean())

    return min(solvers, key=error)


def _arrays(problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    return problems.A[0].double().numpy(), problems.y[0].double().numpy()


def _spgl1(share: float, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    norms, sigma = np.linalg.norm(A, axis=0), share * (DATA.M * NOISE_VAR) ** 0.5
    normalised = A / norms
    return np.array([spgl1.spg_bpdn(normalised, each, sigma)[0] for each in y]) / norms


def _literal(variances: str, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    d, e = ([value] * paper.LAYERS for value in paper.TABLE[variances, "cNLE"][:2])
    return np.array([oracle.vamp(A, each, NOISE_VAR, RHO, d, e, variances)[-1] for each in y])


def _products(A: Tensor, y: Tensor, x: Tensor) -> None:
    for _ in range(paper.LAYERS):
        torch.mm(x, A.T)
        torch.mm(y, A)


def _decompose(A: Tensor) -> None:
    torch.linalg.eigh(A @ A.mT)
