"""`unfolded-vamp recover`: from files to files."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import MATRIX_NAMES, WRITABLE, ArrayFile, write_arrays
from unfolded_vamp.files.signals import Oriented, orient
from unfolded_vamp.files.text import TextOptions
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.recovery.recover import Recovery, recover
from unfolded_vamp.storage.atomic import check_writable, write_figure
from unfolded_vamp.storage.checkpoint import load_checkpoint, locate

_Y_NAMES = ("y", "b")
_X_NAMES = ("x", "x_true", "x0")
_PICTURES = (".png", ".pdf", ".svg")
_YES_NO = {"yes": True, "no": False, None: None}
_EXAMPLES = """\
examples:
  unfolded-vamp recover A.csv y.csv -o x.csv
  unfolded-vamp recover problem.mat -o x.npy --plot x.png
  unfolded-vamp recover data.npz:Psi data.npz:samples -o x.npz --alphabet=-1,0,1
  unfolded-vamp recover A.npy y.npy -o x.npy --model outputs/my-run/checkpoints/best.ckpt
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See unfolded-vamp recover --help.")


def _parser() -> _Parser:
    parser = _Parser(
        prog="unfolded-vamp recover",
        description="Estimate a sparse x from y = A x + n. The noise and the sparsity are\n"
        "estimated too. Reads .npy, .npz, .mat, CSV and text; FILE:NAME picks a variable.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("A", help="the matrix, or an .npz or .mat file with both A and y")
    add("y", nargs="?", help="one or many signals, in rows or in columns")
    add("-o", "--output", help=".npy or .csv for x; .npz or .mat for its uncertainty too")
    add("--overwrite", action="store_true", help="replace output files that exist")
    add("--truth", metavar="FILE", help="the true x, to score against")
    add("--plot", metavar="FILE", help="draw the estimate and its uncertainty: .png, .pdf or .svg")
    add("--noise-var", type=float, help="the noise variance, if you know it")
    add("--rho", type=float, help="the share of non-zeros, if you know it and --variance")
    add("--variance", type=float, help="the variance of the non-zeros, with --rho")
    add("--alphabet", metavar="VALUES", help="the values that x can take, as --alphabet=-1,0,1")
    add("--model", metavar="CKPT", help="a trained network: a checkpoint, paper, fast or anytime")
    add("--nonnegative", action="store_true", help="x is known to be real and not negative")
    add = parser.add_argument_group("effort").add_argument
    add("--max-iter", type=int, metavar="N", help="the most iterations of any one method (300)")
    add("--tol", type=float, help="how nearly an iteration must come to rest (0.001)")
    add("--seed", type=int, help="decides the sampler's draws (0)")
    add("--no-progress", action="store_true", help="show no bar during long work")
    add = parser.add_argument_group("only where a file is ambiguous").add_argument
    add("--signals-in", choices=("rows", "columns"), help="for a square y")
    add("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark, "." or ","')
    add("--header", choices=("yes", "no"), help="whether a first row 0, 1, 2, … is a header")
    add("--index", choices=("yes", "no"), help="whether a first column 0, 1, 2, … is an index")
    return parser


def run(arguments: list[str]) -> None:
    given = _parser().parse_intermixed_args(arguments)
    output = _target(given, given.output, WRITABLE)
    picture = _target(given, given.plot, _PICTURES)
    prior = _prior(given)
    model = load_checkpoint(locate(given.model)) if given.model else None
    A, y, truth = _read(given)
    if output and output.suffix.lower() == ".csv" and y.signals.ndim > 2:
        raise InputError("A CSV file cannot hold a batch of matrices' signals: use .npy or .mat.")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recover(A, y.signals, given.noise_var, prior, model, **_options(given))
    print(_summary(A, result, truth, given))
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    if output:
        write_arrays(output, _arrays(result, y.in_columns))
        print(f"wrote       {output}")
    if picture:
        from unfolded_vamp.recovery.plot import plot_recovery

        write_figure(picture, plot_recovery(result, truth))
        print(f"wrote       {picture}")


def _target(given: argparse.Namespace, name: str | None, suffixes: tuple[str, ...]) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"Cannot write {path}: give a file that ends in {', '.join(suffixes)}.")
    if path.exists() and not given.overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --overwrite.")
    inputs = [ArrayFile(each).path for each in (given.A, given.y, given.truth) if each]
    if path.exists() and any(map(path.samefile, inputs)):
        raise InputError(f"{path} is also an input, which would be lost: choose another name.")
    check_writable(path.parent)
    return path


def _options(given: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(given, name) for name in ("nonnegative", "max_iter", "tol", "seed")}
    options["progress"] = not given.no_progress
    return {name: value for name, value in options.items() if value is not None}


def _prior(given: argparse.Namespace) -> Prior | None:
    if (given.rho is None) != (given.variance is None) or (
        given.alphabet and given.rho is not None
    ):
        raise InputError(
            "Give --rho with --variance, or --alphabet, or neither to have them estimated."
        )
    if given.alphabet:
        return Discrete(given.alphabet.replace("i", "j").replace(" ", "").split(","))
    return None if given.rho is None else BernoulliGaussian(given.rho, given.variance)


def _read(given: argparse.Namespace) -> tuple[Any, Oriented, np.ndarray | None]:
    options = TextOptions(given.decimal, _YES_NO[given.header], _YES_NO[given.index])
    first = ArrayFile(given.A, options)
    if given.y is None and len(first.variables or ()) < 2:
        raise InputError(f"{first.path} holds one array: give a second file with y.")
    second = ArrayFile(given.y or str(first.path), options)
    A = first.read(MATRIX_NAMES, sparse=True)
    A = A[:, None] if A.ndim == 1 and first.variables is None else A
    if A.ndim not in (2, 3):
        raise InputError(f"A in {first.path} has the shape {A.shape}: give a matrix.")
    M, N = A.shape[-2:]
    y = orient(
        second.read(_Y_NAMES, M), M, f"y in {second.path}", given.signals_in, "--signals-in "
    )

    shape = (*y.signals.shape[:-1], N)
    source = ArrayFile(given.truth or str(second.path), options)
    if not given.truth and (given.y or source.find(_X_NAMES) is None):
        return A, y, None
    truth = source.read(_X_NAMES, N)
    for candidate in (truth.T, truth) if y.in_columns else (truth, truth.T):
        if candidate.squeeze().shape == tuple(side for side in shape if side != 1):
            return A, y, candidate.reshape(shape)
    if given.truth:
        raise InputError(
            f"The true x in {source.path} has the shape {truth.shape}, and needs {shape}."
        )
    return A, y, None


def _summary(A: Any, result: Recovery, truth: np.ndarray | None, given: Any) -> str:
    M, N = A.shape[-2:]
    count = np.size(result.converged)
    prior = result.prior
    noise = "estimated" if given.noise_var is None else "given"
    origin = "given" if given.rho else "the model's" if given.model else "estimated"
    lines = [
        f"problem     {M} measurements, {N} unknowns, {count} signal{'s' * (count > 1)}",
        f"noise       variance {result.noise_var:.4g} ({noise})",
        f"sparsity    {result.support_probability.sum() / count:.1f} non-zeros per signal",
        f"prior       {prior.summary()} ({origin})",
        f"method      {result.method}, in up to {result.n_iter} iterations",
        f"converged   {np.sum(result.converged)} of {count}",
    ]
    if truth is not None:
        error = (abs(result.x - truth) ** 2).sum(-1).ravel()
        energy = (abs(1.0 * truth) ** 2).sum(-1).ravel()
        if energy.any():
            ratio = float(np.mean(error[energy > 0] / energy[energy > 0]))
            decibels = 10 * math.log10(ratio) if ratio else -math.inf
            lines.append(f"error       {decibels:.2f} dB against the true x (NMSE {ratio / N:.4g})")
    return "\n".join(lines)


def _arrays(result: Recovery, in_columns: bool) -> dict[str, Any]:
    arrays = {name: getattr(result, name) for name in ("x", "variance", "support_probability")}
    arrays = {name: array.T if in_columns else array for name, array in arrays.items()}
    arrays |= {"noise_var": result.noise_var, "converged": result.converged}
    arrays |= {"n_iter": result.n_iter, "method": result.method}
    for name in ("rho", "variance", "values", "probabilities"):
        if (value := getattr(result.prior, name, None)) is not None:
            arrays[f"prior_{name}"] = value
    return arrays
