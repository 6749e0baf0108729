"""The decompositions of a prepared matrix, made before a graph is traced."""

from typing import Any
from weakref import WeakValueDictionary

import torch

from unfolded_vamp.core.tracing import run_untraced
from unfolded_vamp.network.controller import can_control
from unfolded_vamp.network.residual_check import coherent_columns
from unfolded_vamp.operators.prepared import Prepared
from unfolded_vamp.priors.network_prior import whitening_of

NETWORKS: "WeakValueDictionary[int, Any]" = WeakValueDictionary()  # each one under its id


def pin_by_keys(network: int, A: str, dtype: torch.dtype, device: torch.device) -> None:
    """For older releases of `torch.compile`, which hand only plain values to untraced code."""
    pin(NETWORKS[network], Prepared(key=A), dtype, device)


def pin(network: Any, A: Any, dtype: torch.dtype, device: torch.device) -> None:
    """Preprocessing one ordinary problem leaves all that the graph needs in `A.pinned`."""
    dtype = dtype.to_complex() if network.needs_complex else dtype
    hidden_basis = torch.compiler.is_exporting() and whitening_of(network.prior) is not None

    @torch.no_grad()
    def decompose() -> None:
        A.pinned = A.ready(dtype, device)
        count = A.shape[0] if len(A.shape) == 3 else 1
        y = torch.ones(count, 1, A.shape[-2], dtype=A.pinned.dtype, device=device)
        if not hidden_basis:
            network.estimators(A.pinned, y, y.real[..., :1], unit=1.0)
            coherent_columns(network, A.pinned)
            if can_control(network, A.pinned):  # as it does for groups
                network.estimators(A.pinned, y, y.real[..., :1], controlled=True)

    run_untraced(decompose)
