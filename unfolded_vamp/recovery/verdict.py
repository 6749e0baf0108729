"""Tell the user which answers not to trust, why, and what to try."""

import warnings

from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.recovery.answers import Doubt
from unfolded_vamp.recovery.doubts import VAGUE
from unfolded_vamp.recovery.ladder import LEAST_SWEEPS, MOST_INDIVIDUAL, MOST_SAMPLED, Outcome
from unfolded_vamp.recovery.task import Request


class RecoveryWarning(RuntimeWarning):
    """Some of the estimates that `recover` returns should not be trusted."""


_CAUSES = {
    Doubt.NO_SPARE_ROWS: "x takes nearly as many non-zeros as there are measurements, so noise and "
    "signal cannot be told apart. Give noise_var, which is 0 for exact data.",
    Doubt.ALL_NOISE: "Nearly all of y was taken for noise. x may be too dense or too weak for this "
    "matrix, or A may not belong to y. Check both, or give noise_var, since "
    "noise and signal cannot be told apart without it.",
    Doubt.ALIKE_COLUMNS: "Columns of A are so alike that several supports may fit, and the "
    "variances may be too small. Try a coarser grid of columns.",
    Doubt.CROWDED: "x has too many non-zeros for a search among supports. Try a basis in which it "
    "is sparser, or more measurements.",
    Doubt.FEW_ROWS: "There are too few measurements for VAMP's variances to hold. Give more.",
    Doubt.ATYPICAL: "They fit neither the batch's parameters nor their own. Raise max_iter.",
    Doubt.UNSETTLED: "The iteration reached no fixed point. Raise max_iter; if that does not help, "
    "x is too dense for this matrix, or a given prior does not fit.",
    Doubt.UNFAMILIAR: "y is unlike what the model was trained on. Check its units and its noise, "
    "train on such signals, or leave the model out.",
    Doubt.OTHER_MATRIX: "A is another matrix than the model was trained on. Train on this one, or "
    "leave the model out.",
    Doubt.MISFIT: "They leave more of y unexplained than the noise can. A given noise_var may be "
    "too small, or a given prior or model may not fit: try without.",
}


def judge(outcome: Outcome, request: Request) -> Tensor:
    """Warn of each kind of doubt that is left, and return which signals have converged."""
    answers = outcome.answers
    if not (all_finite(answers.mean) and all_finite(answers.variance)):
        raise FloatingPointError("The estimate is not finite: leave out the model and the prior.")
    converged = answers.doubt <= Doubt.VAGUE
    if not converged.all():
        kinds = answers.doubt[~converged].unique().tolist()
        causes = [_CAUSES[Doubt(kind)] for kind in kinds]
        causes += _skipped(request) if outcome.skipped[~converged].any() else []
        _warn(f"{_listed(~converged)} did not converge, and may be wrong. {' '.join(causes)}")

    # A weak signal among stronger ones is vague for the noise alone, which is no news.
    vague = ((answers.doubt == Doubt.WEAK) | (answers.doubt == Doubt.VAGUE)) & (
        energy(answers.mean)[:, 0] > 0
    )
    if (answers.doubt[vague] == Doubt.VAGUE).any() or 2 * vague.sum() > len(vague):
        notes = _skipped(request) if outcome.skipped[vague].any() else []
        _warn(
            f"For {_listed(vague)}, the measurements leave over {VAGUE:.0%} of the energy of x "
            "undetermined: x is too dense or too weak for this matrix, or its columns are too "
            f"alike. See the variance, and give what you know of x or the noise. {''.join(notes)}"
        )
    return converged


def _skipped(request: Request) -> list[str]:
    if request.max_iter < LEAST_SWEEPS:
        return [f"Sampling supports was skipped, since max_iter is below {LEAST_SWEEPS}."]
    return [
        f"A method that could help was skipped: sampling needs N up to {MOST_SAMPLED:,}, few "
        "non-zeros and a prior made of Gaussians, and individual variances N up to "
        f"{MOST_INDIVIDUAL:,}. Split the problem if you can."
    ]


def _warn(message: str) -> None:
    warnings.warn(message.strip(), RecoveryWarning, stacklevel=4)


def _listed(flags: Tensor) -> str:
    places = flags.nonzero()[:, 0].tolist()
    shown = ", ".join(map(str, places[:5])) + (", …" if len(places) > 5 else "")
    return f"{len(places)} of {len(flags)} signals (index {shown})"
