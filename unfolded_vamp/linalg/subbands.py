"""The LMMSE estimate with one variance per group, from products alone."""

from itertools import islice

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.linalg.krylov import best_multiple, steps
from unfolded_vamp.linalg.lmmse import Fit, LinearEstimator
from unfolded_vamp.linalg.probes import Products, signs

_PROBE_ENTRIES = 2**13  # of all probes together, which gives a large group's variance to some 3%
_MOST_PROBES = 32
_MOST_STEPS = 25  # per call. The next call goes on from there
_ACCURACY = 1e-4  # of the solver's residual, as a share of the energy of the right-hand side


class BandEstimator(LinearEstimator):
    """With D = 1/Λ and K = A D Aᴴ + σn², the mean is x̃ + D g, where g = Aᴴ K⁻¹ (y − A x̃).

    The variances come from solving the same system for made-up problems, whose x is known: with
    their errors ε, the measurements add the precision Σ |g|² / Σ Λ |ε|² to each entry of a group.
    Unlike a trace estimate, this ratio is never negative. The probes stay the same from call to
    call, so each solve starts from the one before.
    """

    # Each belief is at most ten times as broad as what the measurements add. That keeps K well
    # conditioned, and costs nothing: at a fixed point, such a belief is centred on the estimate.
    margin = 1.1

    def __init__(self, A: Products, y: Tensor, bands: Bands) -> None:
        M, N = A.shape[-2:]
        count = min(_MOST_PROBES, -(-_PROBE_ENTRIES // N))
        self.A = A
        self.y = y
        self.bands = bands
        self.x_probes = signs(count, N, y.dtype, y.device).transpose(0, 1)[:, None]
        self.noise_probes = signs(count, M, y.dtype, y.device, seed=1).transpose(0, 1)[:, None]
        # Along the first axis: the real problem, and then the made-up ones.
        self.u = y.new_zeros(1 + count, *y.shape)
        self.g = y.new_zeros(1 + count, *y.shape[:2], N)

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        D = belief.precision.reciprocal().expand(self.g.shape[1:])
        made_up = self.x_probes * D.sqrt()
        b = self._forward(torch.cat([-belief.mean.expand(D.shape)[None], made_up]))
        b[0] += self.y
        b[1:] += self.noise_probes * noise_var.sqrt()
        self._solve(D, noise_var, b)
        self.noise_var = noise_var

        errors = self.bands.means(power(made_up - D * self.g[1:]).mean(0) / D)
        added = self.bands.means(power(self.g[1:]).mean(0)) / errors.clamp_min(1e-30)
        return Belief(belief.mean + D * self.g[0], belief.precision + self.bands.spread(added))

    def fit(self, A: Products, y: Tensor, before: Belief, after: Belief) -> Fit:
        """From u = K⁻¹ (y − A x̃), which an unfinished solve shortens as it does the probes'."""
        return Fit(self.noise_var * self.u[0], self.noise_var * energy(self.u[1:]).mean(0))

    def _solve(self, D: Tensor, noise_var: Tensor, b: Tensor) -> None:
        """Conjugate gradients for K u = b, which carry g = Aᴴ u along."""
        back = self.g

        def multiply(v: Tensor) -> Tensor:
            nonlocal back
            back = self._adjoint(v)
            return self._forward(D * back) + noise_var * v

        image = self._forward(D * self.g) + noise_var * self.u
        share = best_multiple(self.u, image, b)
        self.u = share * self.u
        self.g = share * self.g
        tolerance = _ACCURACY * energy(b)
        search = steps(multiply, b - share * image, torch.finfo(D.dtype).tiny)
        for length, direction, size in islice(search, _MOST_STEPS):
            self.u += length * direction
            self.g += length * back
            if (size <= tolerance).all():
                break

    def _forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x.flatten(0, 2)[None])[0].unflatten(0, x.shape[:3])

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y.flatten(0, 2)[None])[0].unflatten(0, y.shape[:3])
