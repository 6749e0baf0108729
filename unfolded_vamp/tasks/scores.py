"""The paper's score."""

from torch import Tensor

from unfolded_vamp.core.tensors import power

SOLVED = 1e-8  # a relative error below −80 dB counts as solved, in losses and in tables


def keep_largest(estimate: Tensor, s: int | None) -> Tensor:
    """Set all but the s largest magnitudes of each signal to zero. With None, keep all."""
    if s is None:
        return estimate
    places = power(estimate.detach()).topk(s, sorted=False).indices
    zeros = 0 * estimate  # a NaN must show, even if it is not among the largest
    return zeros.scatter(-1, places, estimate.gather(-1, places))


def nmse(estimate: Tensor, x: Tensor, top_s: int | None) -> Tensor:
    """‖x − x̂‖² / ‖x‖² / N for each signal, after keeping the `top_s` largest entries of x̂."""
    return power(keep_largest(estimate, top_s) - x).mean(-1) / power(x).sum(-1)
