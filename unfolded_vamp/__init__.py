"""Sparse recovery with VAMP as a trainable network. `__all__` is the public interface.

Methods and attributes that neither the manual nor a class's docstring names may change.
Each name is imported when it is first used, so that the command line starts without PyTorch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unfolded_vamp.core.backend import last_backend, use_backend
    from unfolded_vamp.core.belief import Belief, Posterior
    from unfolded_vamp.core.errors import InputError
    from unfolded_vamp.likelihoods.base import Likelihood
    from unfolded_vamp.likelihoods.outliers import Outliers
    from unfolded_vamp.likelihoods.quantized import Quantized
    from unfolded_vamp.network.estimate import Estimate
    from unfolded_vamp.network.layer import VAMPLayer
    from unfolded_vamp.network.stack import UnfoldedVAMP
    from unfolded_vamp.network.state_evolution import state_evolution
    from unfolded_vamp.operators.base import Operator
    from unfolded_vamp.operators.bases import DCT, Wavelet
    from unfolded_vamp.operators.convert import as_operator
    from unfolded_vamp.operators.imaging import (
        BlockMatrix,
        Convolution,
        MaskedFourier,
        MaskedPixels,
    )
    from unfolded_vamp.operators.orthonormal import OrthonormalOperator
    from unfolded_vamp.operators.transforms import SubsampledDCT, SubsampledFourier
    from unfolded_vamp.priors.base import Prior
    from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
    from unfolded_vamp.priors.denoiser import LearnedDenoiser
    from unfolded_vamp.priors.discrete import Discrete
    from unfolded_vamp.priors.image_denoiser import ImageDenoiser
    from unfolded_vamp.priors.layered_mixture import LayeredMixture
    from unfolded_vamp.priors.plug_and_play import PlugAndPlay
    from unfolded_vamp.priors.scale_mixture import ScaleMixture
    from unfolded_vamp.recovery.recover import recover
    from unfolded_vamp.recovery.regressor import VAMPRegressor
    from unfolded_vamp.recovery.result import Recovery, RecoveryWarning
    from unfolded_vamp.storage.checkpoint import load_checkpoint, load_pretrained, save_checkpoint

__version__ = "0.2.0"
__all__ = [
    "DCT",
    "Belief",
    "BernoulliGaussian",
    "BlockMatrix",
    "Convolution",
    "Discrete",
    "Estimate",
    "ImageDenoiser",
    "InputError",
    "LayeredMixture",
    "LearnedDenoiser",
    "Likelihood",
    "MaskedFourier",
    "MaskedPixels",
    "Operator",
    "OrthonormalOperator",
    "Outliers",
    "PlugAndPlay",
    "Posterior",
    "Prior",
    "Quantized",
    "Recovery",
    "RecoveryWarning",
    "ScaleMixture",
    "SubsampledDCT",
    "SubsampledFourier",
    "UnfoldedVAMP",
    "VAMPLayer",
    "VAMPRegressor",
    "Wavelet",
    "as_operator",
    "last_backend",
    "load_checkpoint",
    "load_pretrained",
    "recover",
    "save_checkpoint",
    "state_evolution",
    "use_backend",
]
_HOMES = {
    "core.backend": ("last_backend", "use_backend"),
    "core.belief": ("Belief", "Posterior"),
    "core.errors": ("InputError",),
    "likelihoods.base": ("Likelihood",),
    "likelihoods.outliers": ("Outliers",),
    "likelihoods.quantized": ("Quantized",),
    "network.estimate": ("Estimate",),
    "network.layer": ("VAMPLayer",),
    "network.stack": ("UnfoldedVAMP",),
    "network.state_evolution": ("state_evolution",),
    "operators.base": ("Operator",),
    "operators.bases": ("DCT", "Wavelet"),
    "operators.convert": ("as_operator",),
    "operators.imaging": ("BlockMatrix", "Convolution", "MaskedFourier", "MaskedPixels"),
    "operators.orthonormal": ("OrthonormalOperator",),
    "operators.transforms": ("SubsampledDCT", "SubsampledFourier"),
    "priors.base": ("Prior",),
    "priors.bernoulli_gaussian": ("BernoulliGaussian",),
    "priors.denoiser": ("LearnedDenoiser",),
    "priors.discrete": ("Discrete",),
    "priors.image_denoiser": ("ImageDenoiser",),
    "priors.layered_mixture": ("LayeredMixture",),
    "priors.plug_and_play": ("PlugAndPlay",),
    "priors.scale_mixture": ("ScaleMixture",),
    "recovery.recover": ("recover",),
    "recovery.regressor": ("VAMPRegressor",),
    "recovery.result": ("Recovery", "RecoveryWarning"),
    "storage.checkpoint": ("load_checkpoint", "load_pretrained", "save_checkpoint"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Results, networks and configs that users stored with version 0.1 name classes by these paths.
for _module in ("belief", "operators", "priors"):
    sys.modules[f"{__name__}.network.{_module}"] = sys.modules[__name__]
