"""`unfolded-vamp recover`: from files to files."""

import argparse
import math
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_vamp.cli.recover_inputs import FileInputs, read_beside_y, read_inputs
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import WRITABLE, ArrayFile, locate_file, write_arrays
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.likelihoods.outliers import Outliers
from unfolded_vamp.likelihoods.quantized import Quantized
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.priors.network_prior import is_separable
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.recovery.result import Recovery
from unfolded_vamp.storage.atomic import check_writable, write_figure
from unfolded_vamp.storage.checkpoint import load_checkpoint, locate

_IMAGE_FLAGS = ("operator", "shape", "basis", "levels", "factor", "border", "axes", "center")
_FIGURES = (".png", ".pdf", ".svg")


def run(given: argparse.Namespace) -> None:
    is_array = given.output is None or given.output.lower().endswith(WRITABLE)
    images = None
    if not is_array or any(getattr(given, flag) is not None for flag in _IMAGE_FLAGS):
        from unfolded_vamp.cli import recover_images

        images = recover_images
    output = _target(given, given.output, WRITABLE + (images.WRITABLE if images else ()))
    figure = _target(given, given.plot, _FIGURES)
    if output and figure and _are_one_file(output, figure):
        raise InputError(f"-o and --plot both name {output}: give the plot another name.")
    if images and images.takes_over(given):
        return images.run(given, output, figure)
    prior = _prior(given)
    model = load_checkpoint(locate(given.model)) if given.model else None
    inputs = read_inputs(given)
    A = inputs.A
    y = inputs.y
    truth = inputs.truth
    for line in inputs.lines:
        print(f"read        {line}")
    for mismatch in inputs.warnings:
        print(f"warning: {mismatch}", file=sys.stderr)
    if output and output.suffix.lower() == ".csv" and y.signals.ndim > 2:
        raise InputError("A CSV file cannot hold a batch of matrices' signals: use .npy or .mat.")

    if images and output and not is_array:
        images.check_flat_output(output, given.shape, math.prod(y.signals.shape[:-1]))

    options = _options(given, inputs)
    options["basis"] = images and images.flat_basis(given, A.shape[-1])
    if model is not None and not is_separable(model.prior):
        options["shape"] = given.shape
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recover(A, y.signals, prior=prior, model=model, **options)
    if inputs.names is not None and len(inputs.names) == A.shape[-1]:
        result = replace(result, names=inputs.names)
    print(_summary(A, result, truth, given))
    is_picture = len(given.shape or ()) == 2
    if images and is_picture and truth is not None and (result.x != truth).any():
        print(images.psnr_line(result.x, truth))
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    if images and output and not is_array:
        images.write_flat(output, result.x, given.shape)
    elif output:
        write_arrays(output, _arrays(result, y.in_columns, inputs.order), y.in_columns)
        print(f"wrote       {output}")
    if images and figure and is_picture:
        images.draw(figure, result, given.shape, truth)
    elif figure:
        from unfolded_vamp.recovery.plot import plot_recovery

        write_figure(figure, plot_recovery(result, truth))
        print(f"wrote       {figure}")


def _options(given: argparse.Namespace, inputs: FileInputs) -> dict[str, Any]:
    N = inputs.A.shape[-1]
    names = ("noise_var", "nonnegative", "real", "joint", "intercept", "max_iter", "tol", "seed")
    options = {name: getattr(given, name) for name in names}
    options["likelihood"] = _likelihood(given)
    if isinstance(given.noise_var, str):
        options["noise_var"] = read_beside_y(inputs, given.noise_var, "noise_var", given.decimal)
    if given.observed:
        options["observed"] = read_beside_y(inputs, given.observed, "observed", given.decimal)
    if given.missing:
        options["observed"] = np.isfinite(inputs.y.signals) * options.get("observed", 1)
    options["progress"] = not given.no_progress
    if given.bands:
        options["bands"] = ArrayFile(given.bands).read(("bands", "labels"), N)
    return {name: value for name, value in options.items() if value is not None}


def _likelihood(given: argparse.Namespace) -> Likelihood | None:
    if given.outliers and given.thresholds:
        raise InputError("y has one likelihood: give --outliers or --thresholds.")
    if given.thresholds:
        return Quantized(given.thresholds)
    return Outliers() if given.outliers else None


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
    if not is_separable(prior):  # an image has no support
        del lines[2]
    if result.names is not None and count == 1:
        chosen = np.flatnonzero(result.support_probability.ravel() > 0.5)
        listed = ", ".join(result.names[k] for k in chosen[:12]) + ", …" * (len(chosen) > 12)
        lines.append(f"support     {listed or 'empty'}")
    if result.intercept is not None:
        lines.append(f"intercept   {np.mean(result.intercept):.6g}{' on average' * (count > 1)}")
    if result.outlier_probability is not None:
        lines.append(f"outliers    {np.sum(result.outlier_probability > 0.5)} of {count * M}")
    if truth is not None:
        error = (abs(result.x - truth) ** 2).sum(-1).ravel()
        energy = (abs(1.0 * truth) ** 2).sum(-1).ravel()
        if energy.any():
            ratio = float(np.mean(error[energy > 0] / energy[energy > 0]))
            decibels = 10 * math.log10(ratio) if ratio else -math.inf
            lines.append(f"error       {decibels:.2f} dB against the true x (NMSE {ratio / N:.4g})")
    return "\n".join(lines)


def _arrays(result: Recovery, in_columns: bool, order: Any) -> dict[str, Any]:
    arrays = {name: getattr(result, name) for name in ("x", "variance", "support_probability")}
    arrays |= {} if result.coefficients is None else {"coefficients": result.coefficients}
    if result.outlier_probability is not None:
        places = np.arange(result.outlier_probability.shape[-1])[order].argsort()  # as in y's file
        arrays["outlier_probability"] = result.outlier_probability[..., places]
    arrays = {name: array.T if in_columns else array for name, array in arrays.items()}
    arrays |= {"noise_var": result.noise_var, "converged": result.converged}
    arrays |= {"n_iter": result.n_iter, "method": result.method}
    for name in ("intercept", "names"):
        if (value := getattr(result, name)) is not None:
            arrays[name] = value
    for name in ("rho", "variance", "values", "probabilities"):
        if (value := getattr(result.prior, name, None)) is not None:
            arrays[f"prior_{name}"] = value
    return arrays


def _target(given: argparse.Namespace, name: str | None, suffixes: tuple[str, ...]) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if ".." in path.parts:  # behind a folder that does not exist yet, it would hide what is there
        path = Path(os.path.realpath(path))
    if not path.name.lower().endswith(suffixes) or path.is_dir():
        raise InputError(f"Cannot write {path}: give a file that ends in {', '.join(suffixes)}.")
    inputs = [locate_file(each)[0] for each in _input_files(given)]
    if path.exists() and any(map(path.samefile, inputs)):
        raise InputError(f"{path} is also an input, which would be lost: choose another name.")
    if os.path.lexists(path) and not given.overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --overwrite.")
    check_writable(path.parent)
    return path


def _are_one_file(first: Path, second: Path) -> bool:
    """Case does not count, as on Windows and macOS."""
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()


def _input_files(given: argparse.Namespace) -> list[str]:
    files = (given.A, given.y, given.truth, given.bands, given.observed, given.noise_var)
    return [each for each in files if each and isinstance(each, str)]
