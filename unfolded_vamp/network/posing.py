"""From A and y to the estimators that the layers work with, in the coordinates of their prior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.likelihoods.stacked import real_form
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.images import ImageEstimators
from unfolded_vamp.network.layer import Step
from unfolded_vamp.network.symbols import SymbolEstimators, real_channel
from unfolded_vamp.network.whitened import Whitened


class Posed(NamedTuple):
    """The estimators, and the way from a step to the posterior of x, if that is another."""

    estimators: Estimators
    result: Callable[[Step], Any] | None


def posed(
    network: Any,
    A: Matrix,
    y: Tensor,
    noise_var: Tensor,
    unit: float | Tensor,
    image_shape: tuple[int, ...] | None,
) -> Posed:
    prior, likelihood = network.prior, network.likelihood
    average = network.variances == "average"
    if A.real_domain and prior.is_complex:
        raise InputError("The operator takes only a real x, and the prior is complex.")
    splits_x = bool(prior.bits) and prior.is_complex and y.is_complex()
    if splits_x or A.real_domain or (y.is_complex() and (prior.is_image_network or prior.bits)):
        if splits_x:
            A = real_channel(A)
        else:  # an image's operator may be a convolution, which a dense copy would hide
            A = A.real_form() if prior.is_image_network else A.on_real_signals
        y, noise_var, likelihood = real_form(y, noise_var, likelihood)
    if prior.is_image_network:
        if likelihood is not None or not average:
            raise InputError("An ImageDenoiser needs average variances, and no likelihood.")
        images = ImageEstimators(A, y, noise_var, prior, image_shape)
        return Posed(images, images.result)
    result: Callable[[Step], Any] | None = None
    if (whitening := prior.whitening) is not None:
        if likelihood is not None and whitening.mean is not None:
            raise InputError("A LearnedDenoiser takes no likelihood: use a LayeredMixture.")
        whitened = Whitened(whitening, A, y, noise_var)
        A, y, result = whitened.A, whitened.y, whitened.about_x
    estimators = (SymbolEstimators if prior.bits else Estimators).posed(
        A,
        y,
        noise_var,
        prior.at_layer(0),
        average=average,
        equalize=network.equalize,
        unit=unit,
        likelihood=likelihood,
    )
    if isinstance(estimators, SymbolEstimators):
        result = partial(estimators.result, splits_x)
    return Posed(estimators, result)
