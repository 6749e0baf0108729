"""The controller: one small neural network that sets d and e for each entry, in every layer.

It sees only ratios, and an entry's neighbours only through the coherence of the columns. So none of
its weights is tied to a size or a unit, and one set serves any matrix.

It is a recurrent graph network. Its state has the shape (K, N, G, WIDTH), for G groups of snapshots
on each of K matrices, so that one product with a graph serves all groups of a matrix.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.bernoulli_gaussian import is_spike_and_slab
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

WIDTH = 28  # numbers for each entry. The controller then costs about as much as the linear step
OF_ENTRY, OF_GROUP, OF_COLUMN = 18, 10, 2  # how many features controlled.py gives it
_MOST_WORK = 2**28  # multiplications for one signal and layer: about a second for all layers
_MANY_ROWS = 100  # from which the variances of an incoherent matrix differ too little to matter
COHERENT = 0.5  # the correlation of two whitened columns. Random ones with 100 rows stay below


class Controls(NamedTuple):
    """The controller's outputs (K, G, 1, N). An untrained one gives the middle values.

    Attributes:
        d: the damping, from 0 to 1.
        e: the fraction, from 1/7 to 7.
        shift: is added to the logarithm of the odds that the entry is not zero.
        kept: the share of the estimate that step 6 hands on as a mean. The rest of its power goes
            into the variance, as all of it does in sparse Bayesian learning.
        spread: a factor on that variance, from 1/20 to 20.
        own_slab: without a prior, how far the entry has a variance of its own, from 0 to 1.
        trust: the log odds of taking the estimate of the entry's clusters.
        noise: for the whole group, the next layer's e in step 1, which multiplies the noise.
        rho: for the whole group without a prior, a factor on the next layer's sparsity.
        variance: and one on the variance of its non-zeros.
    """

    d: Tensor
    e: Tensor
    shift: Tensor
    kept: Tensor
    spread: Tensor
    own_slab: Tensor
    trust: Tensor
    noise: Tensor
    rho: Tensor
    variance: Tensor


class Controller(nn.Module):
    """Some 7,000 weights, which all layers of a network share."""

    def __init__(self) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):  # every new controller starts alike
            torch.manual_seed(0)
            self.of_entry = nn.Linear(OF_ENTRY + WIDTH, WIDTH)
            self.of_group = nn.Linear(OF_GROUP, WIDTH, bias=False)
            self.of_column = nn.Linear(OF_COLUMN, WIDTH, bias=False)
            self.pool = nn.Linear(2 * WIDTH, WIDTH)
            self.mix = nn.Linear(3 * WIDTH, WIDTH, bias=False)
            self.gate = nn.Linear(WIDTH, WIDTH)
            self.to_entry = nn.Linear(WIDTH, 7)
            self.to_group = nn.Linear(WIDTH, 3)
            self.review = nn.Linear(WIDTH + 2, WIDTH // 2)
            self.to_doubt = nn.Linear(WIDTH // 2, 5)
        for last in (self.to_entry, self.to_group, self.to_doubt):
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)

    def forward(
        self,
        state: Tensor | None,
        entries: Tensor,
        groups: Tensor,
        columns: Tensor,
        graphs: Tensor,
        support: Tensor,
    ) -> tuple[Tensor, Controls]:
        """The next state, and the controls in the dtype and on the device of the features.

        Args:
            state: None in the first layer.
            entries: the features of each entry, (K, G, OF_ENTRY, N).
            groups: those of each group, (K, G, OF_GROUP, 1).
            columns: those of each column, (K, 1, OF_COLUMN, N).
            graphs: two weighted means over each column's neighbours, (K, 2 N, N).
            support: each entry's probability, (K, G, 1, N).
        """
        like = entries
        entries, groups, columns, support = map(self._taken, (entries, groups, columns, support))
        K, N, G, _ = entries.shape
        state = entries.new_zeros(K, N, G, WIDTH) if state is None else state
        own = self.of_entry(torch.cat([entries, state], -1))
        own = silu(own + self.of_group(groups) + self.of_column(columns))

        # An entry hears from its neighbours, from all entries, and from the likely non-zeros.
        near = (graphs.to(own) @ own.flatten(2)).view(K, 2, N, G, WIDTH)
        active = (own * support).sum(1, keepdim=True) / (support.sum(1, keepdim=True) + 0.5)
        whole = silu(self.pool(torch.cat([own.mean(1, keepdim=True), active], -1)))
        heard = self.mix(torch.cat([own, *near.unbind(1)], -1)) + whole
        state = torch.lerp(state, heard.tanh(), (self.gate(own) + 1).sigmoid())

        d, e, shift, kept, spread, own_slab, trust = _given(self.to_entry(state), like)
        noise, rho, variance = (each.tanh() for each in _given(self.to_group(whole), like))
        return state, Controls(
            d=(3 * d).sigmoid(),
            e=(2 * e.tanh()).exp(),
            shift=8 * shift,
            kept=(3 * kept).sigmoid(),
            spread=(3 * spread.tanh()).exp(),
            own_slab=(3 * own_slab - 2).sigmoid(),
            trust=3 * trust + 2,
            noise=(3 * noise).exp(),
            rho=rho.exp(),
            variance=variance.exp(),
        )

    def doubts(self, state: Tensor, result: Tensor) -> tuple[Tensor, ...]:
        """Five corrections of what a layer states, from two features of it (K, G, 2, N)."""
        reviewed = silu(self.review(torch.cat([state, self._taken(result)], -1)))
        return _given(self.to_doubt(reviewed), result)

    def _taken(self, features: Tensor) -> Tensor:
        return features.to(self.gate.weight).permute(0, 3, 1, 2)


def _given(outputs: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    """From (K, N, G, count) to so many tensors of the shape (K, G, 1, N)."""
    return outputs.permute(3, 0, 2, 1).contiguous().to(like)[:, :, :, None].unbind()


# Where a network with `variances="adaptive"` keeps individual variances, and uses its controller.
#
# Elsewhere its layers run with one average variance, their own d and e, and two products each.


def can_control(network: Any, A: Matrix) -> bool:
    """Whether the controller knows the network's prior, and can afford A."""
    prior = network.prior
    if network.variances != "adaptive" or network.likelihood is not None:
        return False
    if not (isinstance(prior, UnknownSparsity) or is_spike_and_slab(prior)):
        return False
    return is_affordable(*A.shape[-2:]) and A.dense is not None


def is_affordable(M: int, N: int) -> bool:
    return N * (min(M, N) ** 2 + N * WIDTH) <= _MOST_WORK


def is_controlled(network: Any, A: Matrix, snapshots: int = 1) -> bool:
    return can_control(network, A) and controller_pays(A, snapshots)


def controller_pays(A: Matrix, snapshots: int) -> bool:
    """Whether individual variances are worth their cost on this dense A.

    The snapshots of a group share that cost, so for them the controller always pays.
    """
    assert A.dense is not None
    if snapshots > 1 or A.shape[-2] < _MANY_ROWS or A.device == torch.device("meta"):
        return True
    if is_traced() and "equalized" not in vars(A.dense):  # a graph cannot look at A
        return True
    equalized = A.dense.equalized.matrix
    if is_traced() and "largest_coherence" not in vars(equalized):
        return True
    return equalized.largest_coherence > COHERENT


def footprint(M: int, N: int, snapshots: int) -> int:
    """About how many numbers a controlled layer works on, for each snapshot."""
    return N * (min(M, N) + WIDTH + 4 * snapshots) // snapshots
