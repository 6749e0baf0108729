"""Which runs of EM-VAMP the compiled kernel covers, and the way there and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.network.backends import kernel_types as rows
from unfolded_vamp.network.backends.compiled import (
    blas_threads,
    is_plain,
    mixture_of,
    scaled,
    spectral_of,
)
from unfolded_vamp.network.backends.kernel_types import Learning, Mixture, Rules
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.base import changed
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.recovery.mixtures import LEAST_POOLED, PooledMixture


class Ending(NamedTuple):
    """The last iteration, the belief that went into it, and how near each signal is to rest."""

    step: Step
    to_linear: Belief
    n_iter: int
    converged: Tensor
    distance: Tensor


def covered_prior(estimators: Estimators, parameters: Any) -> Mixture | None:
    """The prior as the kernel takes it, or None if the run needs PyTorch."""
    y = estimators.y
    if not estimators.average or estimators.bands is not None or estimators.output is not None:
        return None
    if type(estimators.A) is not Dense or y.is_complex() or len(y) > 1 or not is_plain(y):
        return None
    prior = parameters.prior
    has_own_noises = parameters.scaled.least_noise is not None and not parameters.shared
    if y.shape[1] >= LEAST_POOLED and (has_own_noises or parameters.mixture is not None):
        return None  # partial pooling is not compiled
    if type(prior) is PooledMixture:
        return Mixture(np.ones((1, 1, 1)), np.zeros((1, 1)), np.ones((1, 1)), prior.nonnegative)
    if parameters.fits_prior and type(prior) is not BernoulliGaussian:
        return None
    return mixture_of(prior, estimators.N)


def iterate_compiled(
    kernel: Callable[..., Any],
    estimators: Estimators,
    parameters: Any,
    prior: Mixture,
    rules: Rules,
) -> Ending:
    """`parameters` and `estimators` get what EM learns, as in PyTorch."""
    y, A, mixture = estimators.y, estimators.A, parameters.mixture
    assert isinstance(A, Dense) and estimators.scale is not None
    _, S, M = y.shape
    N = estimators.N
    U = A.spectrum.U
    z = y @ U
    outside = energy(y - z @ U.mT) if M > N else y.new_zeros(S)
    start = estimators.initial_belief()
    means = y.new_empty(8, S, N)
    means[: rows.SIGNAL + 1] = start.mean
    precisions = np.tile(_flat(start.precision.expand(1, S, 1)), (8, 1))
    noise_var = _flat(estimators.noise_var)

    least_noise = parameters.scaled.least_noise
    slabs = np.empty((S, 0))
    if mixture is not None:
        slabs = _flat(mixture.slabs.expand(-1, 1, S, 1)).reshape(-1, S).T.copy()
    learning = Learning(
        np.empty(0) if least_noise is None else _flat(least_noise),
        _flat(parameters.scaled.size) ** 2,
        parameters.shared,
        parameters.fits_prior,
        np.empty(0) if mixture is None else _flat(mixture.grid),
        slabs,
    )
    scale = estimators.scale[0].expand(S if parameters.fits_prior else -1, N).numpy()
    unit = float(scale.max()) ** 2  # by which `scaled` multiplies the variances
    prior = scaled(prior, scale, means.numpy().dtype)
    if mixture is not None:
        prior = prior._replace(squares=np.ascontiguousarray(scale**2))
    converged, distance = np.zeros(S, bool), np.full(S, np.inf)
    with blas_threads(torch.get_num_threads(), S, M * N):
        n_iter = kernel(
            spectral_of(A), z[0].contiguous().numpy(), _flat(outside), noise_var, prior,
            means.numpy(), precisions, learning, rules, converged, distance,
        )  # fmt: skip

    def column(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(y.dtype).view(1, S, 1)

    def belief(row: int) -> Belief:
        return Belief(means[row][None], column(precisions[row]))

    if least_noise is not None:
        parameters.noise_var = estimators.noise_var = column(noise_var)
    if parameters.fits_prior:
        rho, variance = float(prior.weights[0, 1, 0]), float(prior.variances[0, 1]) / unit
        parameters.prior = estimators.prior = changed(parameters.prior, rho=rho, variance=variance)
    mean, variance, support = means[rows.MEAN :, None]
    posterior = Posterior(mean * estimators.inverse, variance / estimators.squares, support)
    step = Step(
        State(belief(rows.FRESH), belief(rows.SIGNAL)),
        posterior,
        belief(rows.CHANNEL),
        belief(rows.TO_PRIOR),
    )
    if mixture is not None:
        mixture.assume(torch.from_numpy(slabs.T).to(y).reshape(-1, 1, S, 1), parameters.noise_var)
        estimators.denoise(step.to_prior)  # which leaves the responsibilities with the mixture
    return Ending(step, belief(rows.TO_LINEAR), n_iter, column(converged) > 0, column(distance))


def _flat(values: Tensor) -> np.ndarray:
    """A copy in double precision."""
    return values.numpy().astype(float).ravel()
