"""The spectrum of a large matrix, as far as a trace needs it."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.linalg.conjugate_gradients import KRYLOV_STEPS
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.linalg.products import Products

_TRACE_ENTRIES = 2**16  # of all probes together, which gives a trace to about 0.5%
_TRACE_PROBES = 32  # at most, since each costs two products per step


class Quadrature(NamedTuple):
    """Σ f(w) over the min(M, N) eigenvalues w of A Aᴴ is about Σ weights · f(nodes).

    Attributes:
        coupling: for a trainable A, zeros (probes, steps, steps) that carry the gradient: the Gram
            matrix between each probe's Ritz vectors, times their weights' roots, less its value.
    """

    nodes: Tensor
    weights: Tensor
    coupling: Tensor | None = None

    def resolvent_trace(self, ridge: Tensor) -> Tensor:
        """The trace of (A Aᴴ + ridge)⁻¹, for a ridge of the shape (K, S, 1)."""
        g = (self.nodes + ridge).reciprocal()
        trace = (self.weights * g).sum(-1, keepdim=True)
        if self.coupling is None:
            return trace
        g = g.unflatten(-1, self.coupling.shape[:2])
        return trace - torch.einsum("...pi,pij,...pj->...", g, self.coupling, g)[..., None]


def _gram_product(A: Products, v: Tensor) -> Tensor:
    """A Aᴴ v or Aᴴ A v, whichever matrix is the smaller."""
    M, N = A.shape
    return A.forward(A.adjoint(v)) if M <= N else A.adjoint(A.forward(v))


def lanczos_quadrature(A: Products) -> Quadrature:
    """Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), one run for every layer."""
    M, N = A.shape
    rank = min(M, N)
    count = min(_TRACE_PROBES, -(-_TRACE_ENTRIES // rank))
    tridiagonal, basis = _lanczos(A, signs(count, rank, A.dtype, A.device) / rank**0.5)
    nodes, vectors = torch.linalg.eigh(tridiagonal)
    vectors = vectors * (rank / count) ** 0.5
    real = A.dtype.to_real()
    weights = vectors[:, 0].square().flatten().to(A.device, real)
    nodes = nodes.flatten().clamp_min(0).to(A.device, real)
    if not A.trainable:
        return Quadrature(nodes, weights)
    mixing = (vectors * vectors[:, :1] * (count / rank) ** 0.5).to(A.device, real)
    ritz = mixing.mT.to(A.dtype) @ torch.cat(basis).transpose(0, 1)
    images = (A.adjoint if M <= N else A.forward)(ritz.flatten(0, 1)[None])[0]
    images = images.unflatten(0, ritz.shape[:2])
    gram = (images @ images.mH).real
    return Quadrature(nodes, weights, gram - gram.detach())


@torch.no_grad()
def _lanczos(A: Products, v: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each unit vector's tridiagonal matrix, and the Lanczos vectors if A is trainable."""
    count, rank = v.shape[1:]
    previous = torch.zeros_like(v)
    beta = v.real.new_zeros(1, count, 1)
    pivot = torch.ones_like(beta)
    residual = torch.ones_like(beta)  # of conjugate gradients on the same vectors
    tiny = torch.finfo(beta.dtype).tiny
    alphas = []
    betas = []
    basis = []
    for _ in range(min(rank, KRYLOV_STEPS)):
        if A.trainable:
            basis.append(v)
        following = _gram_product(A, v) - beta * previous
        alpha = inner(v, following)
        following -= alpha * v
        pivot = (alpha - beta.square() / pivot).clamp_min(tiny)
        beta = energy(following).sqrt()
        alphas.append(alpha.flatten())
        betas.append(beta.flatten())
        residual = residual * beta / pivot
        if residual.max() < 1e-3:  # the quadrature's error is about the square of this
            break
        previous = v
        v = following / beta.clamp_min(tiny)

    diagonal = torch.stack(alphas, 1).cpu().double()
    below = torch.stack(betas, 1).cpu().double()[:, :-1]
    return diagonal.diag_embed() + below.diag_embed(-1), basis
