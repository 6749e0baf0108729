"""A matrix as the controller sees it: columns of unit norm, and which of them resemble which."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import hosted, power, root, widened

# Columns, the entry's own among them. On a grid that is four times finer than the resolution, these
# span two beam widths. Each further one doubles the cost of the sum over their supports.
CLUSTER = 8
_FAINTEST = 1e-8  # of the typical norm. A fainter column measures nothing of its entry


class Neighbourhood(NamedTuple):
    """For K matrices A = U · columns · diag(norms), in double precision.

    The coherence of two columns is the square of their correlation.

    Attributes:
        columns: (K, min(M, N), N), each of unit norm.
        U: (K, M, N) with orthonormal columns if A is tall, or else None.
        norms: (K, 1, 1, N).
        graphs: (K, 2 N, N). Two weighted means over an entry's neighbours: a wide and a narrow one.
        crowding: (K, 1, N, 2). The largest coherence of each column, and a measure of their sum.
        clusters: (K, N, CLUSTER). Each column, and those most coherent with it or its neighbours.
        closeness: (K, N, CLUSTER). How near the middle of its cluster each of those is, up to 1.
    """

    columns: Tensor
    U: Tensor | None
    norms: Tensor
    graphs: Tensor
    crowding: Tensor
    clusters: Tensor
    closeness: Tensor

    @classmethod
    def of(cls, A: Tensor) -> "Neighbourhood":
        A = widened(hosted(A))
        M, N = A.shape[1:]
        energies = power(A).sum(1, keepdim=True)
        typical = energies.mean(-1, keepdim=True)
        norms = root(energies.maximum(_FAINTEST**2 * torch.where(typical > 0, typical, 1)))
        columns = A / norms
        U = None
        if M > N:  # the other directions hold nothing but noise
            U = torch.linalg.qr(columns.detach()).Q
            columns = U.mH @ columns

        own = torch.eye(N, device=A.device, dtype=torch.float32)
        coherence = power(columns.detach().mH @ columns.detach()).float() * (1 - own)
        near = coherence**4
        total = coherence.sum(-1, keepdim=True)
        graphs = torch.cat([coherence / (1 + total), near / (0.5 + near.sum(-1, keepdim=True))], 1)
        graphs = graphs * (graphs > 1e-12)  # denormal numbers would slow every product down
        crowding = torch.cat([coherence.amax(-1, keepdim=True), total.log1p() / 2], -1)
        # Under a kernel that swings, a column may be orthogonal to one between its neighbours.
        nearest = coherence.topk(min(CLUSTER // 2, N))
        matrices = torch.arange(len(A), device=A.device)[:, None, None]
        through = (nearest.values[..., None] * coherence[matrices, nearest.indices]).amax(2)
        coherence = coherence.maximum(through * (1 - own))
        # On a regular grid, the neighbours on both sides tie. Rounding must not choose among them.
        order = torch.arange(N, device=A.device) / N
        ranks = (1e3 * coherence.double() + 2e3 * own + 0.382).floor() + order
        clusters = ranks.topk(min(CLUSTER, N)).indices
        closeness = (coherence + own).gather(-1, clusters).square() + 1e-4
        return cls(columns, U, norms[:, None], graphs, crowding[:, None], clusters, closeness)
