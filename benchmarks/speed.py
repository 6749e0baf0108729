"""Our time over that of a baseline or of the bare arithmetic, preparation included."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import ARDRegression, OrthogonalMatchingPursuitCV, orthogonal_mp_gram
from torch import Tensor

from benchmarks import wavelets
from benchmarks.field import problems as field
from benchmarks.timing import on_threads, race
from tests import oracle
from unfolded_vamp import load_pretrained, recover
from unfolded_vamp.experiments.baselines import lasso, omp
from unfolded_vamp.experiments.baselines.lasso import normalised
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.scores import Row, nmse
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.experiments.sparse.networks import paper_network
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.files.arrays import MATRIX_NAMES, ArrayFile

DATA = DataSettings()
SOURCE = ProblemSource(DATA)
NOISE_VAR = SOURCE.noise_var
Job = Callable[[], Any]


class Race(NamedTuple):
    """Our job against the fastest of `others`. With `x`, the results are estimates of it."""

    name: str
    ours: Job
    others: Mapping[str, Job]
    target: float
    x: Any = None

    def run(self, rounds: int) -> Row:
        timed = race({"ours": self.ours, **self.others}, rounds)
        other = min(self.others, key=lambda name: timed[name].seconds)
        row = {"name": self.name, "other": other, "target": self.target}
        row |= {"ms": 1e3 * timed["ours"].seconds, "ratio": timed["ours"].over(timed[other])}
        if self.x is not None:
            errors = {name: _error(each.result, self.x) for name, each in timed.items()}
            row["error"] = errors.pop("ours") / min(errors.values())
        return row


def first_call_races() -> Iterator[Race]:
    """Those that first_calls.py runs, each in a process of its own."""
    yield from islice(_batches(), 0, 3, 2)
    yield from _single_signals()


def races() -> Iterator[Race]:
    yield from _batches()
    yield from _single_signals()
    yield from _deconvolutions()
    posed = wavelets.problem("camera", scrambled=False)
    yield Race("A 128 x 128 image", posed.ours, {"FISTA": partial(posed.fista, 0.01)}, 3)
    yield _training_step()
    yield from _start_and_files()


def _batches() -> Iterator[Race]:
    batch = SOURCE.draw("test", 0, 1, 1000)
    A, y, x = (part[0] for part in batch.arrays[:3])
    net = load_pretrained("paper")
    fast = load_pretrained("fast")
    products = {"their 40 bare products": partial(_products, A, y, x)}
    yield Race("20 layers, 1,000 signals", partial(net, A, y, NOISE_VAR), products, 1.0)
    tuned = {name: partial(_tuned(name.lower()), *_arrays(batch)) for name in ("OMP", "Lasso")}
    yield Race("fast weights, 1,000 signals", lambda: fast(A, y, NOISE_VAR).mean, tuned, 0.13, x)
    arrays = _arrays(batch)
    yield Race("recover, 1,000 signals in float64", lambda: recover(*arrays).x, tuned, 0.4, x)

    tenfold = partial(net, A, y.repeat(10, 1), NOISE_VAR)
    alone = {"one thread": partial(on_threads, 1, tenfold)}
    yield Race(
        "20 layers, 10,000 signals, two threads", partial(on_threads, 2, tenfold), alone, 0.6
    )

    pair = [torch.complex(A, A.flip(0)) / 2**0.5, x * (2j * torch.pi * torch.rand(x.shape)).exp()]
    signals = pair[1] @ pair[0].T + NOISE_VAR**0.5 * torch.randn(y.shape, dtype=pair[0].dtype)
    products = {"their 40 bare products": partial(_products, pair[0], signals, pair[1])}
    ours = partial(net, pair[0], signals, NOISE_VAR)
    yield Race("20 layers, 1,000 complex signals", ours, products, 1.1)

    many = SOURCE.draw("test", 1, 200, 1)
    floor = {"Gram matrices and eigh": partial(_decompose, many.A)}
    yield Race("20 layers, 200 matrices", partial(net, many.A, many.y, NOISE_VAR), floor, 1.5)
    few = _arrays(batch.first(8))
    individual = paper_network(SOURCE.prior, "individual", "cNLE").double()
    ours = partial(individual, *map(torch.from_numpy, few), NOISE_VAR)
    literal = {"the literal algorithm in NumPy": partial(_literal, *few)}
    yield Race("Individual variances, 8 signals", lambda: ours().mean, literal, 0.3, x[:8])


def _single_signals() -> Iterator[Race]:
    """Sixteen of them, one call each, since the time differs from signal to signal."""
    batch = SOURCE.draw("test", 2, 1, 16)
    A, y = _arrays(batch)
    omp = OrthogonalMatchingPursuitCV(fit_intercept=False)
    baseline = {"OrthogonalMatchingPursuitCV": lambda: [omp.fit(A, each).coef_ for each in y]}
    ours = partial(_one_by_one, A, y)
    yield Race("recover, 16 signals one by one", ours, baseline, 0.6, batch.x[0])
    net = load_pretrained("paper")
    matrix = batch.A[0]
    floor = {"Gram matrix and eigh": lambda: [_decompose(matrix) for _ in y]}
    singly = [partial(net, matrix, each, NOISE_VAR) for each in batch.y[0]]
    yield Race("20 layers, 16 signals one by one", lambda: [job() for job in singly], floor, 1.4)
    prepared = net.prepare(matrix)
    again = [partial(net, prepared, each, NOISE_VAR) for each in batch.y[0]]
    greedy = partial(orthogonal_mp_gram, A.T @ A, n_nonzero_coefs=DATA.s)
    told = {"OMP given the Gram matrix and s": lambda: [greedy(each @ A) for each in y]}
    yield Race(
        "The same with A prepared", lambda: [job().mean for job in again], told, 0.25, batch.x[0]
    )


def _deconvolutions() -> Iterator[Race]:
    A, y, x = field.blur(np.random.default_rng(0), 32)
    ard = ARDRegression(fit_intercept=False)

    def baseline(count: int) -> dict[str, Job]:
        return {"ARDRegression": lambda: [ard.fit(A, each).coef_ for each in y[:count]]}

    ours = partial(_one_by_one, A, y[:8])
    yield Race("recover, 8 deconvolutions one by one", ours, baseline(8), 3, x[:8])
    yield Race("recover, 32 deconvolutions at once", lambda: recover(A, y).x, baseline(32), 1, x)


def _training_step() -> Race:
    """The fixed matrix is decomposed once for all steps, and the trained one in each."""
    A, _, x = (part[0] for part in SOURCE.draw("test", 3, 1, 128).arrays[:3])
    net = load_pretrained("paper")

    @torch.enable_grad()
    def step(matrix: Tensor, given: Any) -> None:
        (net(given, x @ matrix.T, NOISE_VAR).mean - x).square().mean().backward()

    trained = torch.nn.Parameter(A.clone())
    fixed = {"the same with a fixed matrix": partial(step, A, net.prepare(A))}
    return Race("A training step that learns A", partial(step, trained, trained), fixed, 5)


def _start_and_files() -> Iterator[Race]:
    def python(code: str) -> Job:
        line = [sys.executable, "-c", code]
        return partial(subprocess.run, line, check=True, stdout=subprocess.DEVNULL)

    floor = {"import torch": python("import torch")}
    asking = python("from unfolded_vamp.cli.main import main; main(['recover', '--help'])")
    yield Race("unfolded-vamp recover --help", asking, floor, 0.3)
    yield Race("Importing recover", python("from unfolded_vamp import recover"), floor, 1.2)
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = python(readme.split("```python")[1].split("```")[0])
    yield Race("The README's example as a script", example, floor, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "A.csv"))
        np.savetxt(path, np.random.default_rng(0).normal(size=(1000, 1000)), "%.6g", ",")
        floor = {"np.loadtxt": partial(np.loadtxt, path, delimiter=",")}
        reading = partial(ArrayFile(path).read, MATRIX_NAMES)
        yield Race("Reading a CSV of a million numbers", reading, floor, 2)


def _error(estimates: Any, x: Any) -> float:
    x = torch.as_tensor(x)
    return float(nmse(torch.as_tensor(np.asarray(estimates)).to(x), x, None).mean())


def _one_by_one(A: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    return [recover(A, each).x for each in y]


def _tuned(name: str) -> Callable[..., np.ndarray]:
    """The baseline with the settings that give the least error on validation problems."""
    problems = SOURCE.draw("validation", 0, 1, 300)
    method: Any = {"omp": omp, "lasso": lasso}[name]
    solve = lasso.solve if name == "lasso" else _scikit_omp
    tried = method.candidates(DATA.M, DATA.N, DATA.s, NOISE_VAR)
    solvers = [partial(normalised, partial(solve, **settings)) for settings in tried]
    return min(solvers, key=lambda solver: _error(solver(*_arrays(problems)), problems.x[0]))


def _scikit_omp(A: np.ndarray, y: np.ndarray, **stop: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # tuning tries poor settings too
        x = orthogonal_mp_gram(A.T @ A, A.T @ y.T, norms_squared=(y * y).sum(1), **stop)
    return x.reshape(A.shape[1], -1).T


def _arrays(problems: Batch) -> tuple[np.ndarray, np.ndarray]:
    return problems.A[0].double().numpy(), problems.y[0].double().numpy()


def _literal(A: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    d, e = ([value] * paper.LAYERS for value in paper.TABLE["individual", "cNLE"][:2])
    return [oracle.vamp(A, each, NOISE_VAR, DATA.s / DATA.N, d, e, "individual")[-1] for each in y]


def _products(A: Tensor, y: Tensor, x: Tensor) -> None:
    for _ in range(paper.LAYERS):
        torch.mm(x, A.T)
        torch.mm(y, A)


def _decompose(A: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigh(A @ A.mT)
