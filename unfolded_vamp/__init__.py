"""Sparse recovery with VAMP as a trainable network. `__all__` is the public interface.

Methods and attributes that neither the manual nor a class's docstring names may change.
Each name is imported when it is first used, so that the command line starts without PyTorch.
"""

import lazy_loader

__version__ = "0.2.0"
__all__ = [
    "DCT",
    "Belief",
    "BernoulliGaussian",
    "BlockMatrix",
    "Convolution",
    "Discrete",
    "Downsampling",
    "Estimate",
    "GrayCoded",
    "GuidedSearch",
    "ImageDenoiser",
    "ImagePrior",
    "ImageReconstructor",
    "InputError",
    "LayeredMixture",
    "LearnedDenoiser",
    "Likelihood",
    "MIMODetector",
    "MaskedFourier",
    "MaskedPixels",
    "MultiCoil",
    "Operator",
    "OrthonormalOperator",
    "Outliers",
    "PlugAndPlay",
    "Posterior",
    "Prior",
    "Quantized",
    "Radon",
    "Recovery",
    "RecoveryWarning",
    "ScaleMixture",
    "SubsampledDCT",
    "SubsampledFourier",
    "Task",
    "UnfoldedVAMP",
    "UnknownSparsity",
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
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
