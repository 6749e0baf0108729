"""Priors for signals that share a support: an entry takes the same component in all of them."""

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, group_posterior
from unfolded_vamp.priors.scale_mixture import components_of, mix


class JointPrior(Prior):
    """A given mixture, of which an entry takes the same component in all signals of a group.

    Args:
        snapshots: how many signals in a row form a group. None is all of them.
    """

    def __init__(self, prior: Prior, snapshots: int | None = None) -> None:
        if components_of(prior) is None and type(prior) is not BernoulliGaussian:
            raise InputError(
                "joint=True needs a prior that is a spike and Gaussians: use BernoulliGaussian or "
                "ScaleMixture, or leave the prior out."
            )
        self.prior = prior
        self.given = components_of(prior)
        self.snapshots = snapshots

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        return self.prior.moments()

    def posterior(self, belief: Belief) -> Posterior:
        like, shape = belief.precision, belief.mean.shape
        L = self.snapshots or shape[-2]
        if type(self.prior) is BernoulliGaussian:
            rho, variance = self.prior.as_tensors(like, shape[-1])
            return group_posterior(belief, rho.logit(), variance, L)
        assert self.given is not None
        weights, variances, nonnegative, scale = self.given
        log_weights = like.new_tensor([1 - sum(weights), *weights]).clamp_min(1e-30).log()
        squares = like.new_tensor([0, *variances]).view(-1, 1, 1, 1)
        squares = squares if scale is None else squares * scale**2
        precision = like.expand(*shape[:-1], -1).reshape(-1, L, like.shape[-1])
        groups = Belief(belief.mean.reshape(-1, L, shape[-1]), precision)
        mixed = mix(groups, log_weights.view(-1, 1, 1, 1), squares, nonnegative, True).posterior
        return Posterior(*(part.expand(groups.mean.shape).reshape(shape) for part in mixed))
