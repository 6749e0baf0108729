from unfolded_vamp.network.priors import BernoulliGaussian, Discrete
from unfolded_vamp.network.stack import UnfoldedVAMP
