"""A task of your own: estimate a radio channel from the pilots of an OFDM symbol.

    python train.py data._target_=examples.channel_estimation.PilotTask data.pilots=28

The channel x has a few paths among `delays` possible ones. The pilots see its spectrum on some of
the subcarriers, so y = A x + n, where A holds these rows of the Fourier matrix.
"""

import math
from dataclasses import dataclass

import torch

from unfolded_vamp import BernoulliGaussian, Task


@dataclass
class PilotTask(Task):
    """Its fields are the keys of `data.*`."""

    subcarriers: int = 128
    pilots: int = 24
    delays: int = 64
    paths: int = 4
    snr_db: float = 20.0

    metric = "channel_error"

    @property
    def prior(self):
        return BernoulliGaussian(self.paths / self.delays)

    def batch(self, stream, count, generator):
        """One random pattern of pilots, and `count` channels."""
        places = torch.randperm(self.subcarriers, generator=generator)[: self.pilots]
        phases = -2 * math.pi * torch.outer(places, torch.arange(self.delays)) / self.subcarriers
        A = torch.exp(1j * phases) / math.sqrt(self.pilots)

        taps = torch.rand(count, self.delays, generator=generator).topk(self.paths).indices
        gains = torch.randn(count, self.paths, generator=generator, dtype=A.dtype)
        x = torch.zeros(count, self.delays, dtype=A.dtype).scatter(1, taps, gains)

        noise_var = self.paths / self.pilots / 10 ** (self.snr_db / 10)
        noise = torch.randn(count, self.pilots, generator=generator, dtype=A.dtype)
        return {"x": x, "y": x @ A.T + math.sqrt(noise_var) * noise, "A": A, "noise_var": noise_var}

    def score(self, mean, x):
        """The relative error of the spectrum, which is what the equaliser divides by."""
        error, truth = (torch.fft.fft(each, self.subcarriers).abs() for each in (mean - x, x))
        return error.square().sum(-1) / truth.square().sum(-1)

    def baselines(self):
        """The LMMSE estimate, which every task has, and least squares."""

        def least_squares(A, y, noise_var):
            return y @ torch.linalg.pinv(A).T

        return {**super().baselines(), "least squares": least_squares}
