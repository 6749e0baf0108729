"""`recover`: a problem passes once through preprocessing, the policy and the result."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.backend import note_backend
from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.checks import all_finite, check_choice, check_image_shape
from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.core.limits import check_memory
from unfolded_vamp.core.tensors import cpu_by_default, energy, narrowed, widened
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.network.calibration import check_model
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.checked import products_on
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior, Rescaled, changed
from unfolded_vamp.priors.network_prior import at_layer, needs_complex, working_copy
from unfolded_vamp.recovery import policy
from unfolded_vamp.recovery.extension import (
    Basis,
    ModelExtension,
    PriorExtension,
    Result,
    check_basis,
)
from unfolded_vamp.recovery.measurements import MeasurementModel, checked_measurements
from unfolded_vamp.recovery.preprocess import problems, restore
from unfolded_vamp.recovery.result import (
    NOT_CONVERGED,
    Given,
    Recovery,
    messages,
    summary_prior,
)
from unfolded_vamp.recovery.scene import View, image_shape, like_y
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Solution
from unfolded_vamp.recovery.solvers.network import assumed_noise

_PATIENCE = 2.0  # seconds before a progress bar shows


@cpu_by_default()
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
    shape: Sequence[int] | None = None,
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
        y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices. An operator of
            imaging also takes y in its natural shape, such as k-space on its grid.
        noise_var: the mean of |n|² per measurement. By default it is estimated. An array
            broadcasts against y: (M,) for each row of A, (S, 1) for each signal, or (S, M).
        prior: by default it is estimated, or the model's.
        model: a trained network to run, in place of the methods that adapt to the data.
        nonnegative: whether x is known to be real and not negative.
        real: whether x is known to be real, although A or y is complex. Without it, the image
            model takes x as complex where y shows a phase.
        joint: whether the signals of y (L, M) share one support. With y (groups, L, M), those of
            each group do.
        bands: a label for each entry of x. Entries with one label share a prior and a variance.
        basis: a Wavelet or DCT in which x is sparse. It brings its own bands.
        shape: of the image that x is, for a denoiser, where A does not know it. With
            (3, rows, columns) and an A for one channel, the colours are recovered together.
        observed: False where y is missing, and may be NaN. It broadcasts against y.
        intercept: whether each signal's y has an unknown constant added.
        likelihood: what happens to A x + n, such as `Outliers()` or `Quantized(...)`.
        max_iter: the most iterations of any one run. It never changes the sampler's draws.
        tol: the squared step of the estimate, over its variance, at which a solver has converged.
        seed: decides the sampler's draws. The global random state is left alone.
        progress: whether work that takes over two seconds shows a bar.

    Warns:
        RecoveryWarning: if a signal did not converge, or if y leaves much of x undetermined.
    """
    check_choice("progress", progress, (False, True))
    note_backend("torch")
    tensor = next((part for part in (y, A) if isinstance(part, Tensor)), None)
    home = torch.device("cpu") if tensor is None else tensor.device
    is_hosted = home.type == "mps"  # which lacks the double precision of the solvers
    _check_row_labels(A, y)
    single = str(getattr(y, "dtype", "")).endswith(("float32", "complex64"))
    settings = Settings(prior, model, nonnegative, joint, max_iter, tol, seed, single)
    model = settings.model
    operator = as_operator(A, None if shape is None else check_image_shape(shape))
    if basis is not None:
        check_basis(basis, operator.shape[-1])
    y, measured = checked_measurements(
        operator.gathered(y),
        like_y(operator, noise_var),
        like_y(operator, observed),
        intercept,
        real or nonnegative,
        likelihood,
    )
    flags = 0
    if (extension := basis or settings.extension) is not None:
        operator, flags = extension.fitting_operator(operator, y, measured)
    view = View(operator, image_shape(operator, shape), basis)
    # Labels and trained sparse networks belong to the entries of x, and to no wider scene.
    if bands is None and (model is None or settings.model_extension):
        view = View.of(operator, view.shape, basis)
    basis = view.basis
    settings.image_shape, settings.frame = view.shape, view.frame
    if prior is not None and view.shape is not None:
        settings.prior = _for_shape(prior, view.shape)
    _check_combination(settings, measured, bands is not None, basis is not None)
    with torch.no_grad(), settings.progress_bar(_PATIENCE if progress else None):
        with products_on(home if is_hosted else None):
            inputs = checked_inputs(view.operator, y if is_hosted else y.to(home), settings)
        on_pixels = inputs.A
        extension = settings.extension = basis or settings.extension
        if extension is not None and (model is None or extension is settings.model_extension):
            measured = extension.measurement_model(on_pixels, inputs.y, measured)
        if basis is not None:
            settings.nonnegative = False  # which is said of the image
            inputs.A = inputs.A.after(basis.checked(inputs.A.dtype, inputs.A.device)).fastest()
        if bands is not None:
            settings.bands = Bands.from_labels(bands, inputs.N, inputs.y.device)
        elif basis is not None:
            settings.bands = Bands(basis.bands.to(inputs.y.device))
            settings.basis = basis
        solution = solve(inputs, measured, settings)
        solution.flags = solution.flags | int(flags)
        x = solution.mean
        variance = solution.variance
        if basis is not None:
            x = basis.forward(x).clamp_min(0) if nonnegative else basis.forward(x)
            variance = basis.variance(variance)
        if extension is not None:
            sides = view.shape or (basis.sides if basis else None)
            found = Result(x, on_pixels, inputs.y, sides, operator, measured, model is not None)
            extension.check_result(solution, found)
            x, variance = extension.refined(solution, found, variance)
        if settings.model_extension and x.is_complex() and not x.imag.any():
            x = x.real.contiguous()
        for message in messages(solution, Given(settings, noise_var is not None)):
            warnings.warn(message, RecoveryWarning, stacklevel=3)

        if prior is None or prior.needs_fitting:
            # One solver's prior describes the batch if that solver answered for most of it.
            most = policy.methods(settings)[int(solution.method.mode().values)] in (
                "average",
                "model",
            )
            prior = solution.prior if most or prior is not None else None
            prior = prior or summary_prior(solution, inputs.A, settings.bands)
        support = solution.support_probability
        noises = solution.noise_var[solution.noise_var > 0]
        estimated = float(noises.mean()) if len(noises) else 0.0

    def returned(values: Tensor | None) -> Any:
        if values is None:
            return None
        values = values.reshape((*inputs.shape, *values.shape[1:]))
        if tensor is None:
            return values.numpy()[()]
        if (single or is_hosted) and values.dtype != torch.bool:
            values = _in_single_precision(values)
        values = values.to(home)
        return values.clone() if values.is_inference() else values

    return Recovery(
        returned(view.framed(x)),
        returned(view.framed(variance)),
        returned(view.framed(support) if basis is None else support),
        estimated if measured.noise_var is None else measured.noise_var,
        prior,
        returned(~solution.has(NOT_CONVERGED)),
        int(solution.n_iter.max()),
        ", ".join(policy.methods(settings)[index] for index in solution.method.unique().tolist()),
        returned(None if basis is None else solution.mean),
        returned(solution.offset if intercept else None),
        returned(solution.outliers if solution.outliers.shape[1] else None),
        [str(name) for name in A.columns] if hasattr(A, "iloc") else None,
        returned(solution.llr if solution.llr.shape[-1] else None),
    )


@torch.inference_mode()
def solve(inputs: Inputs, measured: MeasurementModel, settings: Settings) -> Solution:
    """The solution of all signals, in their order: each part is whitened, solved and restored."""
    y = inputs.y
    model = settings.model
    settings.snapshots = inputs.shape[-1] if settings.joint and inputs.shape else 1
    measured = replace(measured, real=measured.real or inputs.A.real_domain)
    if settings.prior is not None:
        dtype = y.real.dtype if measured.real else y.dtype
        settings.prior = working_copy(settings.prior, dtype, y.device)
    if model is not None:
        measured = replace(measured, likelihood=model.likelihood)
        if measured.noise_var is None:
            measured = replace(measured, noise_var=assumed_noise(model, settings.prior, inputs.A))
    if measured.likelihood is not None:
        inputs.check_reading(measured.likelihood)

    weights = measured.row_weights(y).flatten(0, 1)
    places = []
    parts = []
    for place, original, problem in problems(inputs, measured, settings):
        parts.append(policy.solve(problem))
        restore(parts[-1], original, problem, weights[place], measured)
        places.append(place)
    solution = Solution.joined(parts)
    if not (all_finite(solution.mean) and all_finite(solution.variance)):
        raise FloatingPointError("The estimate is not finite: leave out the model and the prior.")
    return solution if len(parts) == 1 else solution[torch.cat(places).argsort()]


def _in_single_precision(values: Tensor) -> Tensor:
    if not all_finite(values := narrowed(values)):
        raise FloatingPointError(
            "The variance is past the range of single precision: give y in float64, or in units "
            "nearer to 1."
        )
    return values


def _for_shape(prior: Prior, shape: tuple[int, ...]) -> Prior:
    if isinstance(prior, Rescaled):
        return changed(prior, original=_for_shape(prior.original, shape))
    return prior.for_shape(shape) if isinstance(prior, PriorExtension) else prior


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
            stacklevel=4,
        )


def _check_combination(
    settings: Settings, measured: MeasurementModel, has_bands: bool, has_basis: bool
) -> None:
    prior = settings.prior
    model = settings.model
    grouped = has_bands or settings.joint
    if measured.real and prior is not None and prior.is_complex:
        raise InputError("real=True contradicts a complex prior: leave out one of them.")
    if settings.has_open_prior and (grouped or measured.likelihood is not None):
        raise InputError(
            "With bands, joint or a likelihood, a prior is used as it is: give all its parameters."
        )
    if settings.has_denoiser and (grouped or has_basis or measured.likelihood is not None):
        raise InputError(
            "A denoiser acts on the pixels of one image, under Gaussian noise: leave out basis, "
            "bands, joint and likelihood."
        )
    if model is None and isinstance(settings.extension, ModelExtension):
        raise InputError(
            f"{type(prior).__name__} works only inside the network that it was trained in: pass "
            "that network as model=, and no prior."
        )
    if model is None:
        return
    if settings.model_extension:
        if prior is not None:
            raise InputError("This model's denoiser is its prior: leave out prior.")
        return
    if settings.has_denoiser:
        raise InputError(
            "recover iterates a denoiser itself: pass it as prior=, and leave out the model. To "
            "run a network's layers, call the network."
        )
    if has_bands or (has_basis and model.basis is not None):
        raise InputError("A model runs as it was trained: leave out either it, or bands and basis.")
    if measured.likelihood not in (None, model.likelihood):
        raise InputError(
            f"The model has the likelihood {model.likelihood}, not {measured.likelihood}: train "
            "it with data.likelihood, or leave the model out."
        )
    changes_rows = measured.weights is not None or measured.intercept
    is_tied = model.trained_shape is not None and model.controller is None
    if changes_rows and (model.likelihood is not None or is_tied):
        raise InputError(
            "This model was trained for rows as they are: leave out either it, or observed, "
            "intercept and a noise_var per row."
        )


def checked_inputs(A: Operator, y: Tensor, settings: Settings) -> Inputs:
    prior = settings.prior
    if settings.model is not None:
        if not settings.model_extension:  # which, even fine-tuned, serves other sizes
            check_model(settings.model, A.shape[-2:])
        prior = prior or settings.model.prior
    is_complex = prior is not None and needs_complex(prior)
    if settings.model is not None and settings.model.basis is not None:
        is_complex |= settings.model.basis.is_complex()
    joint = settings.joint and y.dim() > 1 and len(A.shape) == 2
    single = settings.model_extension is not None and settings.model_extension.single_products
    inputs = Inputs(A, y, is_complex, single_products=single, joint=joint)
    if prior is not None and prior.is_complex and not inputs.y.is_complex():
        real = at_layer(prior, 0)  # the prior takes the data as a real form, like its layers
        settings.prior = settings.prior and real
        settings.model = settings.model and settings.model.with_prior(real)
    count = inputs.y.shape[0] * inputs.y.shape[1]
    needed = count * inputs.N * (inputs.y.element_size() + 2 * inputs.y.real.element_size())
    work = f"The result for {count:,} signals of {inputs.N:,} entries"
    check_memory(work, needed, "Recover fewer signals at a time")
    if settings.joint and len(inputs.y) > 1:
        raise InputError("joint=True needs one matrix for all signals: give A as (M, N).")

    # All that follows squares A and y, and divides one by the other.
    x = gaussian(1, inputs.N, inputs.A.dtype, y.device)
    gains = energy(widened(inputs.A.forward(x))) / inputs.N
    if not 1e-200 < gains.min() <= gains.max() < 1e200:
        raise InputError("A is zero, or too far from 1 to be squared: check it and its units.")
    largest = float(energy(y).max())
    if y.any() and not (1e-200 < largest / gains.mean() < 1e200 and 1e-280 < largest < 1e280):
        raise InputError("y is too far from the scale of A to be squared: check their units.")
    return inputs
