"""`unfolded-vamp recover`: from files to files."""

import argparse
import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_vamp.cli import recover_images
from unfolded_vamp.cli import recover_outputs as outputs
from unfolded_vamp.cli.image_inputs import is_for_instrument
from unfolded_vamp.cli.recover_inputs import Inputs, basis_of, read_beside_y, read_inputs
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files import images, volumes
from unfolded_vamp.files.arrays import WRITABLE, ArrayFile, write_arrays
from unfolded_vamp.files.instruments import CAMERAS
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.likelihoods.outliers import Outliers
from unfolded_vamp.likelihoods.quantized import Quantized
from unfolded_vamp.operators.bases import Basis
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.recovery.result import Recovery
from unfolded_vamp.storage.atomic import write_figure
from unfolded_vamp.storage.checkpoint import load_checkpoint, locate

_FIGURES = (".png", ".pdf", ".svg")


def run(given: argparse.Namespace) -> None:
    output = outputs.target(given, given.output, (*WRITABLE, *images.WRITABLE, *volumes.NIFTI))
    figure = outputs.target(given, given.plot, _FIGURES)
    if output and figure and outputs.are_one_file(output, figure):
        raise InputError(f"-o and --plot both name {output}: give the plot another name.")
    _check_instrument_flags(given)
    if is_for_instrument(given):
        return recover_images.run(given, output, figure)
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

    as_image = output is not None and output.suffix.lower() in images.WRITABLE
    if output and as_image:
        images.check_writable_image(output, given.shape, math.prod(y.signals.shape[:-1]))
    as_volume = output is not None and volumes.suffix_of(output) in volumes.NIFTI
    if output and as_volume:
        images.check_writable_image(output, given.shape, 1)

    options = _options(given, inputs)
    if model is not None and not model.prior.is_separable:
        options["shape"] = given.shape
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = recover(A, y.signals, prior=prior, model=model, **options)
    if inputs.names is not None and len(inputs.names) == A.shape[-1]:
        result = replace(result, names=inputs.names)
    print(_summary(A, result, truth, given))
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    if output and as_image:
        outputs.write_image(output, result.x.reshape(-1, *given.shape))
    elif output and as_volume:
        outputs.write_volume(output, result.x.reshape(-1, 1, *given.shape))
    elif output:
        write_arrays(output, _arrays(result, y.in_columns, inputs.order), y.in_columns)
        print(f"wrote       {output}")
    if figure:
        from unfolded_vamp.recovery.plot import plot_images, plot_recovery

        if len(given.shape or ()) == 2:
            write_figure(figure, plot_images(result, given.shape, truth))
        else:
            write_figure(figure, plot_recovery(result, truth))
        print(f"wrote       {figure}")


def _check_instrument_flags(given: argparse.Namespace) -> None:
    for flag, kinds in {"factor": CAMERAS[1:], "border": CAMERAS, "axes": ("multicoil",)}.items():
        if getattr(given, flag) is not None and given.operator not in kinds:
            raise InputError(f"--{flag} belongs to --operator {' or '.join(kinds)}: leave it out.")


def _options(given: argparse.Namespace, inputs: Inputs) -> dict[str, Any]:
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
    options["basis"] = _basis(given, N)
    if given.bands:
        options["bands"] = ArrayFile(given.bands).read(("bands", "labels"), N)
    return {name: value for name, value in options.items() if value is not None}


def _likelihood(given: argparse.Namespace) -> Likelihood | None:
    if given.outliers and given.thresholds:
        raise InputError("y has one likelihood: give --outliers or --thresholds.")
    if given.thresholds:
        return Quantized(given.thresholds)
    return Outliers() if given.outliers else None


def _basis(given: argparse.Namespace, N: int) -> Basis | None:
    if given.shape is not None and math.prod(given.shape) != N:
        raise InputError(
            f"--shape gives {math.prod(given.shape):,} pixels, and A has {N:,} columns: A must act "
            "on the flattened image."
        )
    if given.basis is not None and given.shape is None:
        raise InputError(f"--basis needs --shape: rows and columns, or {N} for a signal in time.")
    return basis_of(given, given.shape)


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
    if not prior.is_separable:  # an image has no support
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
        if len(given.shape or ()) == 2 and error.any():
            white = images.white_level(truth)
            psnr = 10 * math.log10(white**2 * N / error.mean())
            lines.append(f"PSNR        {psnr:.2f} dB, with {white:g} as white")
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
