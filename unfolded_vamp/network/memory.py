"""Whether the layers' intermediate results fit into memory, until their gradient is taken."""

from typing import Any

from unfolded_vamp.core.memory import check_memory
from unfolded_vamp.priors.network_prior import gradient_bytes


def check_gradient_memory(network: Any, signals: int, N: int, remedy: str) -> None:
    layers = len(network.layers)
    work = f"The gradient of {layers} layers, for {signals:,} signals of {N:,} entries,"
    check_memory(work, signals * N * layers * gradient_bytes(network.prior), remedy)
