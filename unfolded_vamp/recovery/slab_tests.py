"""Whether one Gaussian slab suits the signals, or they need a scale mixture.

The tests read the extrinsic beliefs of the fit, which are x plus Gaussian noise of known variance.
"""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.priors.base import Slab
from unfolded_vamp.recovery.average import PooledFit, fit_pooled
from unfolded_vamp.recovery.task import LEAST_NOISE, Request

_ENTRIES = 2**13  # that are enough for the tests, taken as whole signals
_BY_CHANCE = 2.0  # nats that a mixture gains on a Bernoulli-Gaussian signal once in thirty tries
_WORTHWHILE = 0.06  # nats per non-zero. Laplace amplitudes gain less, and no accuracy
_HINT = (
    0.1  # nats, which a layer of small entries nearly always gains, and chance one time in three
)
_QUIET = 0.02  # of the energy of y. Under a louder noise, no entries could lie far below the rest


def slab_suits(batch: Batch, fit: PooledFit, request: Request) -> bool:
    slab = fit.prior.slab
    if request.prior is not None or slab is None:
        return True
    if not fit.at_rest:
        return False
    extrinsic = fit.extrinsic
    stride = max(1, min(extrinsic.mean.numel() // _ENTRIES, extrinsic.mean.shape[1]))
    precision = extrinsic.precision.expand(extrinsic.mean.shape)[:, ::stride].flatten()
    standardized = extrinsic.mean[:, ::stride].flatten() * precision.sqrt()
    active = float(fit.posterior.support_probability[:, ::stride].sum())

    in_doubt = float(fit.posterior.variance[:, ::stride].flatten() @ precision) > 1.5 * active
    if in_doubt and _mostly_positive(standardized, active):  # a clear support needs no signs
        return False
    gain = _mixture_gain(standardized, precision, slab)
    if gain > _BY_CHANCE + _WORTHWHILE * active:
        return False
    # The test is weak on one signal, and blind where an entry or two decide the slab alone.
    if not fit.vouches and request.noise_var is None and (gain > _HINT or active < 3):
        return not _residual_is_sparse(batch, fit, request)
    return True


def _mostly_positive(standardized: Tensor, active: float) -> bool:
    if standardized.is_complex():
        return False
    signs = standardized.clamp(-3, 3)  # so that no single entry decides
    return bool(signs.sum() > 2.3 * signs.norm() and signs.sum() > 0.3 * active)  # chance: 1%


def _mixture_gain(standardized: Tensor, precision: Tensor, slab: Slab) -> float:
    """The log-likelihood ratio of a scale mixture over the slab, with its weights by EM."""
    h = 1.0 if standardized.is_complex() else 0.5
    squares = power(standardized)
    steps = torch.arange(math.ceil(math.log(2 + float(squares.max()), 4))).to(squares)
    grid = (2 * 4**steps)[:, None].expand(-1, len(squares))
    variances = 1 + torch.cat([0 * grid[:1], slab.variance * precision[None], grid])
    logits = -h * (variances.log() + squares / variances)
    likelihoods = (logits - logits.amax(0)).clamp_min(-200).exp()
    weights = squares.new_full((len(variances),), slab.rho / len(steps))
    weights[:2] = squares.new_tensor([1 - slab.rho, slab.rho])
    by_slab = weights[:2] @ likelihoods[:2]
    for _ in range(8):
        weights = weights * (likelihoods @ (weights @ likelihoods).reciprocal()) / len(squares)
    return float((weights @ likelihoods / by_slab).log().sum())


def _residual_is_sparse(batch: Batch, fit: PooledFit, request: Request) -> bool:
    """Whether a second fit finds in the residual what the first one took for noise."""
    assert fit.sample is not None
    A = next(batch.A.parts(1))
    y = batch.y[:1, fit.sample]
    residual = y - A.forward(fit.posterior.mean[:1])
    if not 100 * LEAST_NOISE < energy(residual).sum() / energy(y).sum() < _QUIET:
        return False
    # Within twelve iterations, real noise leaves over half of its estimate undetermined.
    return not fit_pooled(A, residual, request._replace(max_iter=12)).vague
