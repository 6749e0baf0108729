"""Which solver runs when: each gets the signals whose diagnostics call for it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from unfolded_vamp.priors.scale_mixture import components_of
from unfolded_vamp.recovery.diagnostics import diagnose, flag_drift
from unfolded_vamp.recovery.faint_entries import add_faint_entries
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.bayesian_ridge import BayesianRidge
from unfolded_vamp.recovery.solvers.em_bg_vamp import EmBgVamp
from unfolded_vamp.recovery.solvers.em_gm_vamp import EmGmVamp, ExpectationPropagation
from unfolded_vamp.recovery.solvers.error_correction import ErrorCorrection
from unfolded_vamp.recovery.solvers.exhaustive_search import ExhaustiveSearch
from unfolded_vamp.recovery.solvers.g_prior import GPrior
from unfolded_vamp.recovery.solvers.gibbs import Gibbs
from unfolded_vamp.recovery.solvers.network import Network, ShippedNetwork
from unfolded_vamp.recovery.solvers.vdamp import Gvamp, MmvVamp, Vdamp

_NETWORK = ShippedNetwork()
_UNSOUND = Flag.FAILED | Flag.APPROXIMATE
_UNCLEAR = _UNSOUND | Flag.UNFINISHED | Flag.HIGH_VARIANCE | Flag.WEAK_EFFECTS

# For each kind of problem, the solvers in their order, each with the flags that call for it. No
# solver gets a signal twice.
POLICY: dict[str, list[tuple[Solver, Flag]]] = {
    "sparse": [
        (EmBgVamp(), Flag.UNSOLVED),
        (ExhaustiveSearch(), _UNCLEAR | Flag.STALLED | Flag.CORRELATED),
        (_NETWORK, Flag.COHERENT),
        (Gibbs(), Flag.COHERENT | Flag.FEW_ROWS),
        (EmGmVamp(), _UNCLEAR | Flag.STALLED),
        (Gibbs(), _UNCLEAR | Flag.CORRELATED | Flag.UNKNOWN_NOISE),
        (ExpectationPropagation(), _UNSOUND & ~Flag.UNMIXED),
        (BayesianRidge(), Flag.AMBIGUOUS),
        (GPrior(), Flag.COLLINEAR),
    ],
    "grouped": [(Vdamp(), Flag.UNSOLVED), (MmvVamp(), Flag.UNSOLVED), (Gibbs(), _UNSOUND)],
    "snapshots": [(_NETWORK, Flag.UNSOLVED)],
    "likelihood": [
        (Gvamp(), Flag.UNSOLVED),
        (ErrorCorrection(), _UNSOUND | Flag.HIGH_VARIANCE | Flag.UNKNOWN_NOISE),
    ],
    "model": [(Network(), Flag.UNSOLVED)],
}


def methods(settings: Settings) -> list[str]:
    """The names of the solvers that may run, in the order of the table."""
    plans = [*POLICY.values(), settings.extension.solvers() if settings.extension else ()]
    return list(dict.fromkeys(solver.name for plan in plans for solver, _ in plan))


def kind_of(problem: Problem) -> str:
    """The problem's key in `POLICY`, or "extension" if its basis or prior brings the solvers."""
    settings = problem.settings
    if settings.model is not None:
        return "model"
    if settings.has_denoiser and settings.extension and settings.extension.solvers():
        return "extension"
    if problem.reading is not None:
        return "likelihood"
    if problem.snapshots > 1 and _NETWORK.can_solve(problem):
        return "snapshots"
    if not problem.is_grouped or settings.has_open_prior:
        return "sparse"
    return "grouped" if settings.basis is None else "extension"


@torch.inference_mode()
def solve(problem: Problem) -> Solution:
    """The best solution of each signal, with the diagnostics that no solver could clear."""
    kind = kind_of(problem)
    has_groups = problem.settings.joint and problem.count > problem.snapshots
    if has_groups and kind not in ("model", "snapshots"):
        return Solution.joined([solve(group) for group in problem.groups()])
    best = Solution.unsolved(problem)
    best.flag(kind == "sparse" and problem.is_coherent, Flag.COHERENT)
    best.flags[_is_surely_zero(problem)] = 0
    tried: dict[str, Tensor] = {}
    extension, is_own = problem.settings.extension, problem.settings.model_extension is not None
    for solver, calls in extension.solvers() if extension and kind == "extension" else POLICY[kind]:
        wanted = best.has(calls) & ~tried.get(solver.name, torch.tensor(False))
        if not (wanted.any() and solver.can_solve(problem)):
            continue
        tried[solver.name] = wanted
        for places, part in _parts(problem, wanted, solver):
            problem.settings.announce(solver.name, len(places))
            current = best if part is problem else best[places]
            for found in solver.solve(part, current):
                found.method[:] = methods(problem.settings).index(solver.name)
                if not is_own:
                    diagnose(part, found, solver.coherence_limit(part))
                current = current.combined(found)
            if part is problem:
                best = current
            else:
                best[places] = current
                best.prior = best.prior or current.prior
            problem.settings.advance(len(places))
    if kind == "sparse":
        add_faint_entries(problem, best)
    if kind in ("sparse", "model") and not is_own:
        flag_drift(problem, best)
    return best


def _is_surely_zero(problem: Problem) -> Tensor:
    """y = 0 shows no noise and no scale, so x = 0 unless both are given."""
    prior = problem.settings.prior
    open_scale = prior is None or (problem.noise_var is None and components_of(prior) is not None)
    open_scale = (open_scale and problem.settings.model is None) or problem.settings.has_denoiser
    silent = ~problem.energies.view(-1, problem.snapshots).any(-1, keepdim=True)
    if problem.count > problem.snapshots > 1:  # the network takes all groups, or none
        silent = silent.all().expand_as(silent)
    return silent.expand(-1, problem.snapshots).flatten() & open_scale


def _parts(problem: Problem, wanted: Tensor, solver: Solver) -> Iterable[tuple[Tensor, Problem]]:
    if solver.takes_matrices and wanted.all() and not problem.settings.model_extension:
        return [(wanted.nonzero()[:, 0], problem)]
    return problem.split(wanted, solver.chunk_size(problem))
