"""Sparse recovery with VAMP as a trainable network. `__all__` is the public interface."""

from unfolded_vamp.network.belief import Belief, Posterior
from unfolded_vamp.network.operators import OrthonormalOperator, SubsampledDCT, SubsampledFourier
from unfolded_vamp.network.priors import BernoulliGaussian, Discrete, Prior
from unfolded_vamp.network.stack import Estimate, UnfoldedVAMP
from unfolded_vamp.recovery.recover import Recovery, RecoveryWarning, recover
from unfolded_vamp.storage.checkpoint import load_checkpoint, load_pretrained

__all__ = [
    "Belief",
    "BernoulliGaussian",
    "Discrete",
    "Estimate",
    "OrthonormalOperator",
    "Posterior",
    "Prior",
    "Recovery",
    "RecoveryWarning",
    "SubsampledDCT",
    "SubsampledFourier",
    "UnfoldedVAMP",
    "load_checkpoint",
    "load_pretrained",
    "recover",
]
