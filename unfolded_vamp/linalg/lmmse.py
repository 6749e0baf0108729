"""Linear estimators: the measurements y = A x + n times a Gaussian belief about x."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import any_true
from unfolded_vamp.core.tensors import constant, hosted, power, widened
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.linalg.cholesky import solve_regularised
from unfolded_vamp.linalg.krylov import Quadrature, solve, with_gradient
from unfolded_vamp.linalg.probes import Products

_EIGH_MARGIN = 1e3  # the smallest eigenvalue must exceed the rounding of the largest by this much
_ACCURACY = 1e-5  # the solver's squared error, as a share of the error that the noise causes


class Spectrum(NamedTuple):
    """A Aᴴ = U diag(w) Uᴴ and B = Uᴴ A, for K matrices and R = min(M, N)."""

    U: Tensor  # (K, M, R)
    w: Tensor  # (K, 1, R)
    B: Tensor  # (K, R, N)


def spectrum_of(A: Tensor) -> Spectrum:
    """From the Gram matrix, or by an SVD in double precision where that would lose digits."""
    if A.device.type == "mps":
        return Spectrum(*(part.to(A.device) for part in spectrum_of(A.cpu())))
    if is_traced():
        return _by_svd(A)
    if A.shape[1] <= A.shape[2]:
        w, U = torch.linalg.eigh(A @ A.mH)
        spectrum = Spectrum(U, w[:, None], U.mH @ A)
    else:
        w, V = torch.linalg.eigh(A.mH @ A)
        singular = w[:, None].sqrt()
        spectrum = Spectrum(A @ V / singular, w[:, None], (V * singular).mH.resolve_conj())
    rough = w[:, 0] <= w[:, -1] * (_EIGH_MARGIN * torch.finfo(w.dtype).eps)
    if any_true(rough):
        for part, exact in zip(spectrum, _by_svd(A[rough]), strict=True):
            part[rough] = exact
    return spectrum


def _by_svd(A: Tensor) -> Spectrum:
    U, s, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    s = s * (s > s[:, :1] * (max(A.shape[1:]) * torch.finfo(s.dtype).eps))
    return Spectrum(U.to(A.dtype), s.square()[:, None].to(A.real.dtype), (s[..., None] * Vh).to(A))


class Fit(NamedTuple):
    """For each signal, the LMMSE estimate's y − A x̂ and the degrees of freedom left in it."""

    residual: Tensor
    freedom: Tensor


class LinearEstimator(ABC):
    """The LMMSE estimate for fixed y. Signals have the shape (K, S, N), for K matrices.

    Attributes:
        stalled: whether the last estimate is inexact, because a solver ran out of steps.
        margin: the least precision of an estimate, over that of what the measurements add.
    """

    stalled = False
    margin = 1.001

    @abstractmethod
    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        """The belief θ_c about x, given y too."""

    def measure(self, y: Tensor) -> None:
        """Go on with other measurements."""
        self.y = y

    def log_det(self, ridge: Tensor) -> Tensor:
        """ln det(I + Aᴴ A / ridge) for each signal, where the regularisation `ridge` is σn² Λ."""
        raise NotImplementedError

    def fit(self, A: Products, y: Tensor, before: Belief, after: Belief) -> Fit:
        """For the last call, which turned the belief `before` into `after`."""
        M, N = A.shape[-2:]
        resolved = N * (1 - before.precision / after.precision).mean(-1, keepdim=True)
        return Fit(y - A.forward(after.mean), (M - resolved).clamp_min(1e-9 * M))


class SpectralEstimator(LinearEstimator):
    """Average variances from the spectrum of A: two matrix products per call.

    With z = Uᴴ y and g = 1 / (w + σn² Λ), the mean is x̃ + Bᴴ (g ⊙ (z − B x̃)) and the variance is
    (1 − Σ w g / N) / Λ.
    """

    def __init__(self, spectrum: Spectrum, y: Tensor) -> None:
        self.U, self.w, B = spectrum
        self.measure(y)
        self.forward = B.mT
        self.adjoint = B.conj().resolve_conj()
        rank, self.N = B.shape[1:]
        self.unseen = constant(1 - rank / self.N, self.w)

    def measure(self, y: Tensor) -> None:
        self.z = y @ self.U.conj()

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        ridge = noise_var * belief.precision
        g = (self.w + ridge).reciprocal_()
        residual = self.z - torch.bmm(belief.mean, self.forward)
        mean = torch.baddbmm(belief.mean, residual * g, self.adjoint)
        # 1 − Σ w g / N, written as a sum of positive terms so that it cannot cancel.
        left = torch.addcmul(self.unseen, ridge, g.sum(-1, keepdim=True), value=1 / self.N)
        return Belief(mean, belief.precision / left)

    def log_det(self, ridge: Tensor) -> Tensor:
        return (self.w / ridge).log1p().sum(-1, keepdim=True)


class Factors(NamedTuple):
    """The LMMSE gain of a trainable A is Rᴴ (diag(w) + E + ridge)⁻¹ Lᴴ, where E is zero.

    Eigenvectors have no stable gradient at repeated eigenvalues. So they are constants, and E is
    the Gram matrix in their basis less its own value: it carries the gradient of what they omit.
    """

    L: Tensor  # (K, M, min(M, N))
    w: Tensor  # (K, 1, min(M, N))
    E: Tensor
    R: Tensor  # (K, min(M, N), N)

    @classmethod
    def of(cls, A: Tensor) -> "Factors":
        wide = A.shape[1] <= A.shape[2]
        short = A if wide else A.mH
        constant = widened(hosted(short.detach()))
        w, U = torch.linalg.eigh(constant @ constant.mH)
        U = U.to(A)
        B = U.mH @ short
        gram = B @ B.mH
        w = w.clamp_min(0).to(A.real)[:, None]
        E = gram - gram.detach()
        return cls(U, w, E, B) if wide else cls(B.mH, w, E, U.mH)


class TrainableEstimator(LinearEstimator):
    """The spectral estimator with a gradient to A, from (D + E)⁻¹ = D⁻¹ − D⁻¹ E D⁻¹ + O(E²)."""

    def __init__(self, A: Tensor, factors: Factors, y: Tensor) -> None:
        self.A = A
        self.L, w, self.E, self.R = factors
        self.w = w
        self.attached_w = w + self.E.diagonal(dim1=1, dim2=2).real[:, None]
        self.y = y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        rank, N = self.R.shape[1:]
        ridge = noise_var * belief.precision
        g = (self.w + ridge).reciprocal()
        solved = g * ((self.y - belief.mean @ self.A.mT) @ self.L.conj())
        solved = solved - g * (solved @ self.E.mT)
        unresolved = (ridge / (self.attached_w + ridge)).sum(-1, keepdim=True)
        left = (N - rank + unresolved) / N
        return Belief(belief.mean + solved @ self.R.conj(), belief.precision / left)


class CholeskyEstimator(LinearEstimator):
    """Individual variances from K = Aᴴ A + σn² diag(Λ), factorised in double precision.

    The mean is K⁻¹ (Aᴴ y + σn² λ) and the variances are σn² diag(K⁻¹). The M x M (Woodbury) form
    would cancel wherever a precision was clipped.
    """

    def __init__(self, A: Tensor, gram: Tensor, y: Tensor) -> None:
        self.gram = gram
        self.A = hosted(A)
        self.measure(y)

    def measure(self, y: Tensor) -> None:
        y = hosted(y)
        self.matched = widened(y) @ widened(self.A).conj()
        # Past 90 dB the ridge would vanish in the rounding of Aᴴ A, and leave K singular.
        self.least_noise = 1e-9 * power(widened(y.detach())).mean(-1, keepdim=True)

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        precision = widened(hosted(belief.precision))
        noise_var = widened(hosted(noise_var)).maximum(self.least_noise)
        ridge = (noise_var * precision).expand(self.matched.shape)
        mean, diagonal = solve_regularised(
            self.gram, ridge, self.matched + ridge * hosted(belief.mean)
        )
        precision = (noise_var * diagonal).reciprocal()
        return Belief(mean.to(belief.mean), precision.to(belief.precision))

    def log_det(self, ridge: Tensor) -> Tensor:
        root = widened(ridge).expand(self.matched.shape).rsqrt()
        scaled = self.gram[:, None] * root[..., None] * root[..., None, :]
        return torch.linalg.eigvalsh(scaled).clamp_min(0).log1p().sum(-1, keepdim=True)


class IterativeEstimator(LinearEstimator):
    """Average variances for a large operator. Each solve starts from the one before.

    With the ridge σn² Λ, the mean is x̃ + (Aᴴ A + ridge)⁻¹ Aᴴ (y − A x̃). In this form each step
    of the solver raises the posterior, so even an unfinished solve is a sound estimate. The
    variance is the spectral estimator's, with a quadrature for the spectrum.
    """

    def __init__(self, A: Products, y: Tensor, quadrature: Quadrature) -> None:
        self.A = A
        self.y = y
        self.quadrature = quadrature
        self.solution: Tensor | None = None

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        ridge = noise_var * belief.precision
        residual = self.y - self.A.forward(belief.mean)
        tolerance = _ACCURACY * min(M, N) * noise_var * (self.quadrature.nodes.min() + ridge)
        step = self._solve(ridge, self.A.adjoint(residual), tolerance)
        unresolved = ridge * self.quadrature.resolvent_trace(ridge)
        left = (N - min(M, N) + unresolved) / N
        return Belief(belief.mean + step, belief.precision / left)

    def log_det(self, ridge: Tensor) -> Tensor:
        nodes, weights, _ = self.quadrature
        return (weights * (nodes / ridge).log1p()).sum(-1, keepdim=True)

    def _solve(self, ridge: Tensor, b: Tensor, tolerance: Tensor) -> Tensor:
        def multiply(v: Tensor) -> Tensor:
            return self.A.adjoint(self.A.forward(v)) + ridge * v

        self.solution, excess = solve(multiply, b, tolerance, self.solution)
        # Up to the error that the noise causes anyway, an unfinished solve does no harm.
        self.stalled = not bool((excess <= 1 / _ACCURACY).all())
        if not torch.is_grad_enabled():
            return self.solution
        return with_gradient(multiply, b, self.solution)


class OrthonormalEstimator(LinearEstimator):
    """The spectral estimator where A Aᴴ = I, so that B = A and w = 1."""

    def __init__(self, A: Products, y: Tensor) -> None:
        self.A = A
        self.y = y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        ridge = noise_var * belief.precision
        mean = belief.mean + self.A.adjoint((self.y - self.A.forward(belief.mean)) / (1 + ridge))
        return Belief(mean, belief.precision / (1 - M / N + M / N * ridge / (1 + ridge)))

    def log_det(self, ridge: Tensor) -> Tensor:
        return self.A.shape[0] * ridge.reciprocal().log1p()
