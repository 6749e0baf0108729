"""Modules that have moved. Programs, pickles and stored configs may still name their old paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "unfolded_vamp"
# Each old path, and the modules in which its names are now. "" is the package itself.
MOVED: dict[str, tuple[str, ...]] = {
    "network.belief": ("",),
    "network.operators": ("",),
    "network.priors": ("",),
    "network.compiled": ("network.backends.compiled",),
    "network.dynamo": ("network.backends.dynamo",),
    "network.kernel": ("network.backends.kernel",),
    "network.kernel_priors": ("network.backends.kernel_priors",),
    "network.kernel_types": ("network.backends.kernel_types",),
    "network.pinning": ("network.backends.pinning",),
    "network.traced": ("network.backends.traced",),
    "problems": (),
    "problems.task": ("tasks.base",),
    "problems.random": ("tasks.random",),
    "problems.scores": ("tasks.scores",),
    "evaluation.rows": ("tasks.rows",),
    "evaluation.figures": (
        "tasks.figures",
        "tasks.sparse.figures",
        "tasks.images.figures",
        "tasks.mimo.figures",
    ),
    "problems.images": ("tasks.images.problems", "tasks.images.task"),
    "problems.crops": ("tasks.images.crops",),
    "problems.image_operators": ("tasks.images.operators",),
    "evaluation.images": ("tasks.images.report",),
    "problems.mimo": ("tasks.mimo.problems", "tasks.mimo.task"),
    "evaluation.mimo": ("tasks.mimo.report", "tasks.mimo.counting"),
    "evaluation.baselines": ("tasks.sparse.yardsticks", "baselines.oracle"),
    "problems.matrices": ("tasks.sparse.matrices", "tasks.random"),
    "problems.paper": ("tasks.sparse.paper",),
    "problems.settings": ("tasks.sparse.settings",),
    "problems.source": ("tasks.sparse.source", "tasks.base", "tasks.random"),
    "evaluation.ledger": ("tasks.sparse.ledger",),
    "evaluation.networks": ("tasks.sparse.networks",),
    "evaluation.runner": ("tasks.sparse.runner",),
    "evaluation.search": ("tasks.sparse.search",),
    "evaluation.study": ("tasks.sparse.study", "tasks.report"),
    "evaluation.grid": ("tasks.sparse.studies.grid",),
    "evaluation.learned_ista": ("tasks.sparse.studies.learned_ista",),
    "evaluation.parameter_curves": ("tasks.sparse.studies.parameter_curves",),
    "evaluation.phase_transition": ("tasks.sparse.studies.phase_transition",),
    "evaluation.problem_curves": ("tasks.sparse.studies.problem_curves",),
    "evaluation.table": ("tasks.sparse.studies.table",),
    "evaluation.gibbs": ("baselines.gibbs",),
    "evaluation.detectors": ("baselines.expectation_propagation", "baselines.k_best"),
    "evaluation.unfolded_baselines": (
        "baselines.unfolded",
        "baselines.fista",
        "baselines.amp",
        "baselines.lista",
        "baselines.alista",
    ),
}


class _Finder(MetaPathFinder, Loader):
    """It imports the new modules only when a name is asked for."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        if package != _PACKAGE or old not in MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=not MOVED[old])

    def exec_module(self, module: ModuleType) -> None:
        places = MOVED[module.__name__.partition(".")[2]]

        def find(name: str) -> Any:
            for place in () if name.startswith("__") else places:
                new = import_module(f"{_PACKAGE}.{place}".rstrip("."))
                if hasattr(new, name):
                    return getattr(new, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


sys.meta_path.append(_Finder())
