"""Sparse recovery with VAMP as a trainable network. `__all__` is the public interface."""

import sys

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.likelihoods.outliers import Outliers
from unfolded_vamp.likelihoods.quantized import Quantized
from unfolded_vamp.network.stack import Estimate, UnfoldedVAMP
from unfolded_vamp.network.state_evolution import state_evolution
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.bases import DCT, Wavelet
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.imaging import Convolution, MaskedFourier, MaskedPixels
from unfolded_vamp.operators.orthonormal import OrthonormalOperator
from unfolded_vamp.operators.transforms import SubsampledDCT, SubsampledFourier
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.denoiser import LearnedDenoiser
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.priors.layered_mixture import LayeredMixture
from unfolded_vamp.priors.scale_mixture import ScaleMixture
from unfolded_vamp.recovery.recover import Recovery, recover
from unfolded_vamp.recovery.verdict import RecoveryWarning
from unfolded_vamp.storage.checkpoint import load_checkpoint, load_pretrained, save_checkpoint

__version__ = "0.2.0"
__all__ = [
    "DCT",
    "Belief",
    "BernoulliGaussian",
    "Convolution",
    "Discrete",
    "Estimate",
    "InputError",
    "LayeredMixture",
    "LearnedDenoiser",
    "Likelihood",
    "MaskedFourier",
    "MaskedPixels",
    "Operator",
    "OrthonormalOperator",
    "Outliers",
    "Posterior",
    "Prior",
    "Quantized",
    "Recovery",
    "RecoveryWarning",
    "ScaleMixture",
    "SubsampledDCT",
    "SubsampledFourier",
    "UnfoldedVAMP",
    "Wavelet",
    "as_operator",
    "load_checkpoint",
    "load_pretrained",
    "recover",
    "save_checkpoint",
    "state_evolution",
]

# Results, networks and configs that users stored with version 0.1 name classes by these paths.
for _module in ("belief", "operators", "priors"):
    sys.modules[f"{__name__}.network.{_module}"] = sys.modules[__name__]
