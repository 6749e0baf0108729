"""Where each public name lives. Type checkers read this, and so does the lazy import."""

from .core.backend import last_backend as last_backend
from .core.backend import use_backend as use_backend
from .core.belief import Belief as Belief
from .core.belief import Posterior as Posterior
from .core.errors import InputError as InputError
from .core.errors import RecoveryWarning as RecoveryWarning
from .experiments.task import Task as Task
from .imaging.network.prior import ImagePrior as ImagePrior
from .imaging.network.real_denoiser import ImageDenoiser as ImageDenoiser
from .imaging.operators.blocks import BlockMatrix as BlockMatrix
from .imaging.operators.coils import MultiCoil as MultiCoil
from .imaging.operators.convolution import Convolution as Convolution
from .imaging.operators.convolution import Downsampling as Downsampling
from .imaging.operators.masks import MaskedFourier as MaskedFourier
from .imaging.operators.masks import MaskedPixels as MaskedPixels
from .imaging.operators.radon import Radon as Radon
from .imaging.plug_and_play import PlugAndPlay as PlugAndPlay
from .imaging.reconstructor import ImageReconstructor as ImageReconstructor
from .imaging.wavelets.bases import DCT as DCT
from .imaging.wavelets.bases import Wavelet as Wavelet
from .likelihoods.base import Likelihood as Likelihood
from .likelihoods.outliers import Outliers as Outliers
from .likelihoods.quantized import Quantized as Quantized
from .mimo.detector import MIMODetector as MIMODetector
from .mimo.guided_search import GuidedSearch as GuidedSearch
from .mimo.qam import GrayCoded as GrayCoded
from .network.layer import VAMPLayer as VAMPLayer
from .network.stack import UnfoldedVAMP as UnfoldedVAMP
from .network.state import Estimate as Estimate
from .network.state_evolution import state_evolution as state_evolution
from .operators.base import Operator as Operator
from .operators.convert import as_operator as as_operator
from .operators.orthonormal import OrthonormalOperator as OrthonormalOperator
from .operators.orthonormal import SubsampledDCT as SubsampledDCT
from .operators.orthonormal import SubsampledFourier as SubsampledFourier
from .priors.base import Prior as Prior
from .priors.bernoulli_gaussian import BernoulliGaussian as BernoulliGaussian
from .priors.denoiser import LearnedDenoiser as LearnedDenoiser
from .priors.discrete import Discrete as Discrete
from .priors.layered_mixture import LayeredMixture as LayeredMixture
from .priors.scale_mixture import ScaleMixture as ScaleMixture
from .priors.unknown_sparsity import UnknownSparsity as UnknownSparsity
from .recovery.recover import recover as recover
from .recovery.regressor import VAMPRegressor as VAMPRegressor
from .recovery.result import Recovery as Recovery
from .storage.checkpoint import load_checkpoint as load_checkpoint
from .storage.checkpoint import load_pretrained as load_pretrained
from .storage.checkpoint import save_checkpoint as save_checkpoint

__version__: str
__all__: list[str]
