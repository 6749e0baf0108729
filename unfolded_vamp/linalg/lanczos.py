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
    """Σ f(w) over the min(M, N) eigenvalues w of A Aᴴ is about Σ weights · f(nodes)."""

    nodes: Tensor
    weights: Tensor


def _gram_product(A: Products, v: Tensor) -> Tensor:
    """A Aᴴ v or Aᴴ A v, whichever matrix is the smaller."""
    M, N = A.shape
    return A.forward(A.adjoint(v)) if M <= N else A.adjoint(A.forward(v))


@torch.no_grad()
def lanczos_quadrature(A: Products) -> Quadrature:
    """Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), one run for every layer."""
    rank = min(A.shape)
    count = min(_TRACE_PROBES, -(-_TRACE_ENTRIES // rank))
    v = signs(count, rank, A.dtype, A.device) / rank**0.5
    previous = torch.zeros_like(v)
    beta = v.real.new_zeros(1, count, 1)
    pivot = torch.ones_like(beta)
    residual = torch.ones_like(beta)  # of conjugate gradients on the same vectors
    tiny = torch.finfo(beta.dtype).tiny
    alphas = []
    betas = []
    for _ in range(min(rank, KRYLOV_STEPS)):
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
    nodes, vectors = torch.linalg.eigh(diagonal.diag_embed() + below.diag_embed(-1))
    weights = vectors[:, 0].square() * (rank / count)
    return Quadrature(nodes.flatten().clamp_min(0).to(beta), weights.flatten().to(beta))
