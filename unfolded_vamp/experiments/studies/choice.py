"""From the keys of `study.*` to their study."""

from typing import Any

from unfolded_vamp.core.checks import check_choice, settings_from
from unfolded_vamp.experiments.sparse.study import Study
from unfolded_vamp.experiments.studies.grid import Grid
from unfolded_vamp.experiments.studies.learned_ista import LearnedIsta
from unfolded_vamp.experiments.studies.parameter_curves import (
    NegativePrecision,
    OverDamping,
    OverFraction,
)
from unfolded_vamp.experiments.studies.phase_transition import PhaseTransition
from unfolded_vamp.experiments.studies.problem_curves import Benchmark, OverDepth, OverNoise
from unfolded_vamp.experiments.studies.table import Table

STUDIES: dict[str, type[Study]] = {
    "table": Table,
    "grid": Grid,
    "damping": OverDamping,
    "fraction": OverFraction,
    "negative_precision": NegativePrecision,
    "noise": OverNoise,
    "depth": OverDepth,
    "benchmark": Benchmark,
    "learned_ista": LearnedIsta,
    "phase_transition": PhaseTransition,
}


def study_of(keys: dict[str, Any]) -> Study:
    """`name` chooses the class, and the other keys are its fields."""
    fields = dict(keys)
    check_choice("study.name", name := fields.pop("name", "table"), STUDIES)
    return settings_from(STUDIES[name], "study", fields)
