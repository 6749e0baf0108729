"""Priors as users write them."""

from dataclasses import dataclass

import torch
from torch import nn

from unfolded_vamp import BernoulliGaussian, Discrete, Posterior, Prior


def spike_and_slab(belief, odds, variance):
    v = 1 / (1 / variance + belief.precision)
    mean = belief.natural * v
    p = torch.sigmoid(odds + (v / variance).log() / 2 + mean**2 / v / 2)
    return Posterior(p * mean, p * v + p * (1 - p) * mean**2, p)


class Trainable(Prior, nn.Module):
    def __init__(self, rho=0.3, variance=1.0):
        super().__init__()
        self.odds = nn.Parameter(torch.tensor(rho).logit())
        self.log_variance = nn.Parameter(torch.tensor([[variance]]).log())

    def moments(self):
        return 0.0, self.odds.sigmoid() * self.log_variance.exp()[0, 0]

    def posterior(self, belief):
        return spike_and_slab(belief, self.odds, self.log_variance.exp())


class Wrapping(nn.Module, Prior):
    """Built from another module, which no file can hold."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def moments(self):
        return 0.0, 0.05

    def posterior(self, belief):
        odds = self.layer(belief.mean[..., None].tanh().square())[..., 0] - 3
        return spike_and_slab(belief, odds, 1.0)


@dataclass(frozen=True)
class Minimal(Prior):
    """Just the two methods that a prior must have."""

    rho: float

    def moments(self):
        return 0.0, self.rho

    def posterior(self, belief):
        return BernoulliGaussian(self.rho).posterior(belief)


class Ternary(Discrete):
    def __init__(self):
        super().__init__([-1, 0, 1])
