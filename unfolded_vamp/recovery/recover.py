"""`recover`: the door of the recovery, where input is checked and the result is put together."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.checks import check_choice, check_count, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, narrowed
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.bases import Basis, check_basis
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.recovery.answers import METHODS
from unfolded_vamp.recovery.instrument import Instrument, checked_measurements
from unfolded_vamp.recovery.ladder import climb
from unfolded_vamp.recovery.measured import solve_measured
from unfolded_vamp.recovery.summary import summary_noise, summary_prior
from unfolded_vamp.recovery.task import Request
from unfolded_vamp.recovery.trained import check_model, check_use, recover_with_model
from unfolded_vamp.recovery.verdict import RecoveryWarning, judge

_PATIENCE = 2.0  # seconds before a progress bar shows


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`: NumPy arrays, or tensors if A or y was one.

    Attributes:
        x: the estimate, in the batch shape of y.
        variance: the expected squared error of each entry.
        support_probability: the probability that each entry is not zero.
        noise_var: the mean of what was given, or else of the signals' estimates.
        prior: as given, or else a BernoulliGaussian or ScaleMixture that describes the batch.
        converged: for each signal, whether its posterior explains y and can be trusted. Where it
            cannot, x is the best estimate that was found, and a warning has given the cause.
        n_iter: the most iterations, or sweeps of a chain, that led to any signal's answer.
        method: the methods that gave the answers, such as "average" or "mixture, sampled".
        coefficients: with a basis, their estimate. `support_probability` and `prior` are then
            about them, while `x` and `variance` are about the flattened picture.
        intercept: each signal's offset, with `intercept=True`.
        outlier_probability: for each entry of y, with `likelihood=Outliers()`.
        names: of the entries of x, if A was a DataFrame.
    """

    x: Any
    variance: Any
    support_probability: Any
    noise_var: float
    prior: Prior
    converged: Any
    n_iter: int = 0
    method: str = "average"
    coefficients: Any = None
    intercept: Any = None
    outlier_probability: Any = None
    names: list[str] | None = None


def recover(
    A: Any,
    y: Any,
    noise_var: Any = None,
    prior: Prior | None = None,
    model: UnfoldedVAMP | None = None,
    *,
    nonnegative: bool = False,
    real: bool = False,
    joint: bool = False,
    bands: Any = None,
    basis: Basis | None = None,
    observed: Any = None,
    intercept: bool = False,
    likelihood: Likelihood | None = None,
    max_iter: int = 300,
    tol: float = 1e-3,
    seed: int = 0,
    progress: bool = False,
) -> Recovery:
    """Estimate a sparse or compressible x from y = A x + n, real or complex, in any units.

    The result is in double precision, unless y is a single-precision tensor.

    Args:
        A: shape (M, N) or (B, M, N), in any form that `as_operator` takes.
        y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices.
        noise_var: the mean of |n|² per measurement. By default it is estimated. An array
            broadcasts against y: (M,) for each row of A, (S, 1) for each signal, or (S, M).
        prior: by default it is estimated, or the model's.
        model: a trained network to run, in place of the methods that adapt to the data.
        nonnegative: whether x is known to be real and not negative.
        real: whether x is known to be real, although A or y is complex.
        joint: whether the signals of the batch share one support.
        bands: a label for each entry of x. Entries with one label share a prior and a variance.
        basis: a Wavelet or DCT in which x is sparse. It brings its own bands.
        observed: False where y is missing, and may be NaN. It broadcasts against y.
        intercept: whether each signal's y has an unknown constant added.
        likelihood: what the instrument does to A x + n, such as `Outliers()` or `Quantized(...)`.
        max_iter: the most iterations of any one run, or sweeps of any one chain.
        tol: the squared distance between the linear and the non-linear estimate, over their
            variance, at which an iteration has reached its fixed point.
        seed: decides the sampler's draws. The global random state is left alone.
        progress: whether work that takes over two seconds shows a bar.

    Warns:
        RecoveryWarning: if a signal did not converge, or if y leaves much of x undetermined.
    """
    for name, flag in (("nonnegative", nonnegative), ("joint", joint), ("progress", progress)):
        check_choice(name, flag, (False, True))
    tensor = next((part for part in (y, A) if isinstance(part, Tensor)), None)
    _check_row_labels(A, y)
    single = str(getattr(y, "dtype", "")).endswith(("float32", "complex64"))
    y, instrument = checked_measurements(
        y, noise_var, observed, intercept, real or nonnegative, likelihood
    )
    request = Request(
        instrument.noise_var,
        prior,
        nonnegative and basis is None,  # or it is said of the picture
        check_count("max_iter", max_iter),
        check_number("tol", tol, above=0),
        check_count("seed", seed, at_least=0),
        single,
        joint=joint,
    )
    _check_combination(request, instrument, model, nonnegative, bands is not None)
    with torch.no_grad(), _bar(progress) as bar:
        batch = _batch(A, y, tensor, prior, model)
        instrument = replace(instrument, real=instrument.real or batch.A.real_domain)
        if likelihood is not None:
            batch.check_reading(likelihood)
        if joint and len(batch.y) > 1:
            raise InputError("joint=True needs one matrix for all signals: give A as (M, N).")
        if prior is not None:
            dtype = batch.y.real.dtype if instrument.real else batch.y.dtype
            request = request._replace(prior=prior.working_copy(dtype, batch.y.device))
        if basis is not None:
            check_basis(basis, batch.N)
            batch = Batch(
                batch.A.after(basis.checked(batch.A.dtype, batch.A.device)),
                batch.y.view(*batch.shape, -1),
            )
        if bands is not None:
            request = request._replace(bands=Bands.from_labels(bands, batch.N, batch.y.device))
        elif basis is not None:
            request = request._replace(bands=Bands(basis.bands.to(batch.y.device)), basis=basis)

        solve = climb if model is None else partial(recover_with_model, model)
        own_units = prior is not None or model is not None
        if model is not None and model.likelihood is not None:
            instrument = replace(instrument, likelihood=None)  # the network sees to it
        outcome, offsets, outliers = solve_measured(
            batch, instrument, request._replace(bar=bar), solve, own_units
        )
        converged = judge(outcome, request)
        answers = outcome.answers
        if prior is None or prior.needs_fitting:
            is_complex = answers.mean.is_complex()
            prior = outcome.prior or summary_prior(batch.A, answers, is_complex, request.bands)
        x = answers.mean
        variance = answers.variance
        if basis is not None:
            x = basis.forward(x).clamp_min(0) if nonnegative else basis.forward(x)
            variance = basis.variance(variance)

    def returned(values: Tensor | None) -> Any:
        if values is None:
            return None
        values = values.reshape((*batch.shape, *values.shape[1:]))
        if tensor is None:
            return values.numpy()[()]
        values = narrowed(values) if request.single and values.dtype != torch.bool else values
        return values.clone() if values.is_inference() else values

    return Recovery(
        returned(x),
        returned(variance),
        returned(answers.support_probability),
        summary_noise(answers) if request.noise_var is None else request.noise_var,
        prior,
        returned(converged),
        int(answers.n_iter.max()),
        ", ".join(METHODS[index] for index in answers.method.unique().tolist()),
        returned(None if basis is None else answers.mean),
        returned(offsets),
        returned(outliers),
        [str(name) for name in A.columns] if hasattr(A, "iloc") else None,
    )


def _check_row_labels(A: Any, y: Any) -> None:
    """Rows are matched by position, which pandas users do not expect where the labels differ."""
    if (
        hasattr(A, "iloc")
        and hasattr(y, "iloc")
        and y.ndim == 1
        and len(A) == len(y)
        and not A.index.equals(y.index)
    ):
        warnings.warn(
            "A and y have other row labels, or another order of them, and are matched by position. "
            "To match them by label, pass y.loc[A.index].",
            RecoveryWarning,
            stacklevel=3,
        )


def _check_combination(
    request: Request,
    instrument: Instrument,
    model: UnfoldedVAMP | None,
    nonnegative: bool,
    has_bands: bool,
) -> None:
    prior = request.prior
    if prior is not None:
        check_prior(prior)
    if nonnegative and (prior is not None or model is not None):
        raise InputError(
            "A given prior or model is used as it is, so leave out either that or nonnegative. "
            "ScaleMixture(nonnegative=True) is a prior for such signals."
        )
    if instrument.real and prior is not None and prior.is_complex:
        raise InputError("real=True contradicts a complex prior: leave out one of them.")
    structured = has_bands or request.joint or instrument.likelihood is not None
    if structured and prior is not None and prior.needs_fitting:
        raise InputError(
            "With bands, joint or a likelihood, a prior is used as it is: give all its parameters."
        )
    if model is not None:
        check_use(model, instrument, has_bands or request.joint)


def _bar(progress: bool) -> AbstractContextManager[Any]:
    if not progress:
        return nullcontext()
    return tqdm(total=0, unit=" signals", delay=_PATIENCE, miniters=0, leave=False)


def _batch(
    A: Any, y: Tensor, tensor: Tensor | None, prior: Prior | None, model: UnfoldedVAMP | None
) -> Batch:
    A = as_operator(A)
    if model is not None:
        check_model(model, A.shape[-2:])
        prior = prior or model.prior
    y = y if tensor is None else y.to(tensor.device)
    batch = Batch(A, y, prior is not None and prior.is_complex)

    # All that follows squares A and y, and divides one by the other.
    x = gaussian(1, batch.N, batch.y.dtype, y.device)
    gains = energy(batch.A.forward(x)) / batch.N
    if not 1e-200 < gains.min() <= gains.max() < 1e200:
        raise InputError("A is zero, or too far from 1 to be squared: check it and its units.")
    largest = float(energy(y).max())
    if y.any() and not (1e-200 < largest / gains.mean() < 1e200 and 1e-280 < largest < 1e280):
        raise InputError("y is too far from the scale of A to be squared: check their units.")
    return batch
