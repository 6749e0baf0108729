"""The denoiser for wavelet coefficients, which knows where they lie in the image.

Two facts of images each gain several decibels. Large coefficients cluster along edges, so each
one's mixture depends on its neighbours. And a shifted image is as likely as the image, so the
estimates from several shifts are averaged (cycle spinning; Coifman and Donoho, 1995).
"""

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.recovery.extension import Basis
from unfolded_vamp.recovery.mixtures import GroupedMixture

_CONTEXTS = 8  # octaves of the neighbours' energy over the noise
_QUIET = 0.7  # the ratio below which the neighbours are plainly just noise


class WaveletMixture(GroupedMixture):
    """For beliefs whose precision is the same throughout a subband."""

    def __init__(self, mean_square: float, basis: Basis, bands: Bands, joint: bool) -> None:
        super().__init__(mean_square, bands, False, joint, _CONTEXTS)
        self.basis = basis
        # For each shift, the energy that unit noise in one subband (row) brings to each (column).
        probe = signs(1, len(bands.labels), torch.float64, bands.labels.device)[0, 0]
        leaks = [
            bands.means(power(self._shifted(probe * (bands.labels == subband)))) * bands.sizes
            for subband in range(len(bands.sizes))
        ]
        self.leaks = torch.stack(leaks, 1)[:, None]

    def posterior(self, belief: Belief) -> Posterior:
        self.counts = []
        bands = self.bands
        r = belief.mean
        noise = bands.means(belief.precision.reciprocal().expand(r.shape))
        plain = self._denoised(r, noise)

        noises = noise @ self.leaks / bands.sizes
        shifted = [self._denoised(*each) for each in zip(self._shifted(r), noises, strict=True)]
        means = self._unshifted(torch.stack([each.mean for each in shifted]))
        # A variance is the noise times the denoiser's slope, and slopes come back as noise went.
        slopes = torch.stack([bands.means(each.variance) for each in shifted]) / noises
        variances = slopes @ self.leaks.mT / bands.sizes * noise
        plain_variance = bands.means(plain.variance)
        count = 1 + len(shifted)
        step = (means - plain.mean).sum(0) / count
        more_variance = (variances - plain_variance).sum(0) / count

        # A well-measured subband only gains its neighbours' noise by a shift. So each takes the
        # share of the step that minimises Stein's unbiased estimate of its error.
        gain = bands.means(((r - plain.mean).conj() * step).real) - more_variance
        share = (gain / bands.means(power(step))).nan_to_num(0).clamp(0, 1)
        factor = 1 + share * more_variance / plain_variance.clamp_min(1e-300)
        mean = plain.mean + bands.spread(share) * step
        return Posterior(mean, plain.variance * bands.spread(factor), plain.support_probability)

    def _denoised(self, r: Tensor, noise: Tensor) -> Posterior:
        precision = self.bands.spread(noise.reciprocal())
        context = self.basis.context(power(r).float())
        assert context is not None
        ratio = context * precision
        ratio = ratio.mean(1, keepdim=True) if self.joint else ratio
        octaves = (ratio / _QUIET).clamp_min(0.5).log2() + 1
        return self.in_context(Belief(r, precision), octaves[0].clamp_max(_CONTEXTS - 1).long())

    def _shifted(self, coefficients: Tensor) -> Tensor:
        """The coefficients of each shifted image, along a new first axis."""
        basis = self.basis
        image = basis.forward(coefficients)
        return basis.analyse(torch.stack([basis.rolled(image, shift) for shift in basis.shifts]))

    def _unshifted(self, coefficients: Tensor) -> Tensor:
        basis = self.basis
        pairs = zip(basis.forward(coefficients), basis.shifts, strict=True)
        return basis.analyse(torch.stack([basis.rolled(*pair, -1) for pair in pairs]))
