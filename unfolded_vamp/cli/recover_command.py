"""`unfolded-vamp recover`: from files to files."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_vamp.cli.recover_flags import parse
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import MATRIX_NAMES, WRITABLE, ArrayFile, write_arrays
from unfolded_vamp.files.signals import Oriented, orient
from unfolded_vamp.files.text import TextOptions
from unfolded_vamp.operators.bases import DCT, Basis, Wavelet
from unfolded_vamp.operators.imaging import Convolution, MaskedFourier, MaskedPixels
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


def run(arguments: list[str]) -> None:
    given = parse(arguments)
    output = _target(given, given.output, WRITABLE)
    picture = _target(given, given.plot, _PICTURES)
    prior = _prior(given)
    model = load_checkpoint(locate(given.model)) if given.model else None
    A, y, truth = _read(given)
    if output and output.suffix.lower() == ".csv" and y.signals.ndim > 2:
        raise InputError("A CSV file cannot hold a batch of matrices' signals: use .npy or .mat.")

    options = _options(given, A.shape[-1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recover(A, y.signals, given.noise_var, prior, model, **options)
    print(_summary(A, result, truth, given))
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    if output:
        write_arrays(output, _arrays(result, y.in_columns))
        print(f"wrote       {output}")
    if picture:
        from unfolded_vamp.recovery.plot import plot_pictures, plot_recovery

        if len(given.shape or ()) == 2:
            write_figure(picture, plot_pictures(result, given.shape, truth))
        else:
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
    inputs = [ArrayFile(each).path for each in (given.A, given.y, given.truth, given.bands) if each]
    if path.exists() and any(map(path.samefile, inputs)):
        raise InputError(f"{path} is also an input, which would be lost: choose another name.")
    check_writable(path.parent)
    return path


def _options(given: argparse.Namespace, N: int) -> dict[str, Any]:
    options = {name: getattr(given, name) for name in ("nonnegative", "max_iter", "tol", "seed")}
    options["progress"] = not given.no_progress
    options["basis"] = _basis(given, N)
    if given.bands:
        options["bands"] = ArrayFile(given.bands).read(("bands", "labels"), N)
    return {name: value for name, value in options.items() if value is not None}


def _basis(given: argparse.Namespace, N: int) -> Basis | None:
    if given.shape is not None and math.prod(given.shape) != N:
        raise InputError(
            f"--shape gives {math.prod(given.shape):,} pixels, and A has {N:,} columns: A must act "
            "on the flattened picture."
        )
    if given.levels is not None and (given.basis or "dct").lower() == "dct":
        raise InputError("--levels belongs to a wavelet: give one, as in --basis db2.")
    if given.basis is None:
        return None
    if given.shape is None:
        raise InputError(f"--basis needs --shape: rows and columns, or {N} for a signal in time.")
    if given.basis.lower() == "dct":
        return DCT(given.shape)
    return Wavelet(given.shape, given.basis, given.levels)


def _operator(given: argparse.Namespace, array: Any) -> Any:
    """The operator of a mask or kernel. A mask's shape is the picture's, unless one was given."""
    if given.operator == "convolution":
        if given.shape is None:
            raise InputError("--operator convolution needs the --shape of the picture.")
        return Convolution(given.shape, array)
    given.shape = given.shape or array.shape
    if given.operator == "pixels":
        return MaskedPixels(array)
    return MaskedFourier(array, centered=given.operator == "fourier-centered")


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
    A = A if given.operator is None else _operator(given, A)
    A = A[:, None] if len(A.shape) == 1 and first.variables is None else A
    if len(A.shape) not in (2, 3):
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
    if truth.shape[-2:] == given.shape:
        truth = truth.reshape(*truth.shape[:-2], N)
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
    arrays |= {} if result.coefficients is None else {"coefficients": result.coefficients}
    arrays = {name: array.T if in_columns else array for name, array in arrays.items()}
    arrays |= {"noise_var": result.noise_var, "converged": result.converged}
    arrays |= {"n_iter": result.n_iter, "method": result.method}
    for name in ("rho", "variance", "values", "probabilities"):
        if (value := getattr(result.prior, name, None)) is not None:
            arrays[f"prior_{name}"] = value
    return arrays
