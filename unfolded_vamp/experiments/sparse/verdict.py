"""Whether a training paid: against all that the user could have had without it."""

import math

from unfolded_vamp.experiments.scores import Row

ALTERNATIVES = {
    "start": "the weights that it started from",
    "recover": "recover with no training",
    "sbl": "sparse Bayesian learning",
    "omp": "OMP",
    "wiener": "the Wiener filter",
    "lasso": "Lasso",
}
_CHANCE = 2.0  # standard errors
_LEAST_LEAD = 0.01


def verdict(learned: Row, remedy: str) -> str:
    """From the network's row, with its paired differences. Empty if it has no rival."""
    if learned["nmse"] is None:
        return "Training did not pay: the network's estimates are not finite."
    rivals = {
        name: pair
        for name, pair in learned["paired"].items()
        if name in ALTERNATIVES and pair["relative"] is not None
    }
    if not rivals.keys() - {"start"}:
        return ""

    def margin(name: str) -> float:
        return max(_CHANCE * rivals[name]["relative_stderr"], _LEAST_LEAD)

    best = max(rivals, key=lambda name: rivals[name]["relative"])
    relative = rivals[best]["relative"]
    size = f"{abs(10 * math.log10(max(1 + relative, 1e-30))):.1f} dB"
    rival = f"the best alternative, {ALTERNATIVES[best]}"
    if abs(relative) <= margin(best):
        return f"Training did not clearly pay: the network is as good as {rival}, within chance."
    if relative < 0:
        return f"Training paid: the network has {size} less error than {rival}."
    return f"Training did not pay: the network has {size} more error than {rival}. {remedy}"
