"""The task `sparse`: y = A x + n, where s of the N entries of x are not zero.

By default it is the experiment of Sippel and Fischer's paper, "Stabilization Techniques for
Iterative Algorithms in Compressed Sensing". A has the shape (K, M, N), x (K, S, N) and y (K, S, M).
The metric is the paper's, where x̂ keeps only its s largest entries:

    NMSE = ‖x̂ − x‖² / ‖x‖² / N.    (1)

source.py draws the problems, and ranges.py varies them. studies/ has the evaluations.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_vamp.core.checks import settings_from
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.scores import nmse
from unfolded_vamp.experiments.sparse import cost
from unfolded_vamp.experiments.sparse.files import requested_source
from unfolded_vamp.experiments.sparse.networks import with_pair
from unfolded_vamp.experiments.sparse.ranges import ProblemRange, RangeSettings
from unfolded_vamp.experiments.sparse.runner import Runner
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.study import Evaluation
from unfolded_vamp.experiments.studies.table import Table
from unfolded_vamp.experiments.task import Pair, Task, TaskRequest
from unfolded_vamp.network.calibration import check_entries_match
from unfolded_vamp.network.inputs import check_basis
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.network_prior import whitening_of
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

_RANGE_BATCHES = 48  # of a validation. Their problems differ far more than their signals do
_RANGE_SIGNALS = 64  # of a varied batch at most, for the same reason
_TYPICAL_SIGNALS = 4096  # whose measurements show `recover` what the training has seen
_SMALL = 2**18  # entries of A. Below, more threads gain nothing, and stall badly on a busy machine
_VALIDATION_BATCHES = 6  # with the controller. Twenty validations then cost as much as 80 steps
_SHOWN = 4  # validation signals


class SparseTask(Task):
    """The problems of a source, and those of a range around them.

    Args:
        range_settings: None keeps to the source's own problem.
        matrices: per training step.
        measures: False draws only signals, for a matrix that the training module applies.
    """

    name = "sparse"
    metric = "nmse"
    compares_start = True
    range: ProblemRange | None = None  # what is free to vary depends on the network

    def __init__(
        self,
        source: ProblemSource,
        range_settings: RangeSettings | None = None,
        matrices: int = 1,
        measures: bool = True,
    ) -> None:
        self.source = source
        self.range_settings = range_settings
        self.matrices = matrices
        self.measures = measures
        self.range_share = 0.0 if range_settings is None else range_settings.share

        self.seed = source.seed
        self.snapshots = source.data.snapshots
        self.basis = source.basis
        # Examples say nothing of their coefficients in a basis.
        is_open = source.pools and source.basis is not None and source.data.prior is None
        self.prior = UnknownSparsity() if is_open else source.prior
        self.likelihood = source.data.likelihood
        self.is_synthetic = not source.pools
        self.top_s = source.top_s
        self.matrix = source.matrix
        shape = (source.data.M, source.data.N)
        self.trained_shape = None if source.own_matrix is None else shape
        self.threads = 1 if shape[0] * shape[1] < _SMALL else None

    @property
    def default_model(self) -> str | None:
        """The controller, wherever the problem is not like the paper's and it knows the prior."""
        source, data = self.source, self.source.data
        if data.likelihood is not None or type(source.prior) is not BernoulliGaussian:
            return None
        if source.own_matrix is not None or source.basis is not None or data.snapshots > 1:
            return "adaptive"
        is_gaussian = data.entries == "gaussian" and not (data.mean or data.correlation)
        is_gaussian &= data.blur is None and data.condition_number is None
        return None if is_gaussian or not cost.uses_controller(source) else "adaptive"

    @property
    def open_prior(self) -> Prior:
        """A prior that the user gave stands. Else the network is to serve in any units."""
        source = self.source
        if source.data.prior is not None or self.likelihood is not None:
            return source.prior
        return UnknownSparsity(None if source.pools else cast(BernoulliGaussian, source.prior))

    def affordable_steps(self, network: UnfoldedVAMP) -> int | None:
        return cost.affordable_steps(self.source) if self._is_controlled(network) else None

    def batch(self, stream: str, count: int, generator: torch.Generator) -> Any:
        return self.source.drawn_by(generator, stream, 0, 1, count)

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        return nmse(mean, x, self.top_s)

    def figures(self, shown: Mapping[str, Tensor]) -> dict[str, Figure]:
        if self.is_synthetic:
            return {}
        signals = {name: part[:_SHOWN].numpy() for name, part in shown.items()}
        return {"signals": figures.signals(signals, self.source.data.shape)}

    def draw(
        self, stream: str, index: int, size: int, rank: int = 0, count: int | None = None
    ) -> Any:
        if stream == "train" and self.range is not None and self.range.varies(index):
            return self._varied(stream, index, size, rank)
        return self._drawn(self.source, stream, index, size, rank, count)

    def varied_for_validation(self, size: int, held_out: int) -> list[Callable[[], Batch]]:
        batches = min(_RANGE_BATCHES, -(-held_out // size)) if self.range_share else 0
        signals = self.available("validation", min(size, held_out))
        return [partial(self._varied, "validation", k, signals, 0) for k in range(batches)]

    def available(self, stream: str, wanted: int) -> int:
        return self.source.available(stream, wanted)

    def sizes(self, network: UnfoldedVAMP, signals: int | None) -> tuple[int, int]:
        """The defaults suit the cost: individual variances take a factorisation per signal."""
        default, problems = (128, 4096) if network.variances != "individual" else (4, 256)
        default, problems = (max(2, each // self.snapshots) for each in (default, problems))
        if self._is_controlled(network):
            default = cost.batch_size(self.source)
            problems = _VALIDATION_BATCHES * default
        data = self.source.data
        shape = (self.matrices, max((signals or default) * self.snapshots, data.M), data.N)
        check_entries("A training batch", shape, "Lower training.matrices or training.signals")
        return signals or default, problems

    def for_network(self, prior: Prior, trains_A: bool) -> "SparseTask":
        other = copy.copy(self)
        if self.range_settings is not None:
            source = self.source.with_matrix(self.fixed_matrix()) if trains_A else self.source
            other.range = ProblemRange(source, self.range_settings, prior)
        return other

    def check_network(self, network: UnfoldedVAMP) -> None:
        shape = (self.source.data.M, self.source.data.N)
        if network.basis is not None:
            check_basis(network.basis, shape, "The network's basis")
        check_entries_match(network, shape)

    def start(self, network: UnfoldedVAMP, context: EvaluationContext) -> Pair:
        """The best fixed pair: the paper's, or else that of a grid search."""
        if network.controller is not None:
            return network.d[0].item(), network.e[0].item()
        return self._evaluation(network, context).fixed_pair(network)

    def validation_baselines(self, network: UnfoldedVAMP, start: Pair) -> dict[str, UnfoldedVAMP]:
        return {"baseline": network if network.controller else with_pair(network, start)}

    @property
    def is_papers(self) -> bool:
        return self.source.is_papers

    def training_signals(self) -> Tensor:
        return self.source.training_signals()

    def typical_measurements(self, prior: Prior) -> Tensor | None:
        if self.matrix is None and self.is_synthetic and whitening_of(prior) is None:
            return None
        return self.source.measure(self.training_signals()[:_TYPICAL_SIGNALS])

    def fixed_matrix(self) -> Tensor:
        return self.source.fixed_matrix()

    def with_matrix(self, matrix: Tensor) -> "SparseTask":
        if matrix.shape != (self.source.data.M, self.source.data.N):
            return self
        source = self.source.with_matrix(matrix)
        return SparseTask(source, self.range_settings, self.matrices, self.measures)

    def arrays(self) -> dict[str, Tensor]:
        arrays = {"matrix": self.source.own_matrix, "signals": self.source.examples}
        arrays["basis"] = self.source.basis
        return {key: array for key, array in arrays.items() if array is not None}

    def trained_range(self) -> dict[str, Any]:
        return {} if self.range is None else self.range.stored()

    def check_evaluation(self, network: UnfoldedVAMP, context: EvaluationContext) -> None:
        """Building the range and the evaluation checks their settings."""
        self.for_network(network.prior, trains_A=False)
        self._evaluation(network, context)

    def report(self, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
        return (context.study or Table()).run(self._evaluation(network, context))

    def _evaluation(self, network: UnfoldedVAMP, context: EvaluationContext) -> Evaluation:
        return Evaluation(
            self.source,
            network,
            context.settings,
            Runner(context.folder, context.device, context.threads, context.progress),
            context.is_chosen,
            context.train,
            self.range_settings or RangeSettings(),
            context.trained_range,
            context.start,
        )

    def _is_controlled(self, network: UnfoldedVAMP) -> bool:
        return network.controller is not None and cost.uses_controller(self.source)

    def _varied(self, stream: str, index: int, size: int, rank: int) -> Batch:
        assert self.range is not None
        source = self.range.varied(stream, index, rank)
        known = {"rho": source.data.s / source.data.N} if "sparsity" in self.range.free else {}
        batch = self._drawn(source, stream, index, min(size, _RANGE_SIGNALS), rank)
        return replace(batch, known=known, is_varied=True)

    def _drawn(
        self,
        source: ProblemSource,
        stream: str,
        index: int,
        size: int,
        rank: int,
        count: int | None = None,
    ) -> Any:
        matrices = self.matrices if stream == "train" else 1
        if not self.measures:
            x = source.signals(stream, index, matrices * size, rank)
            x = x[: count and count * self.snapshots]
            return Batch(None, None, x, source.noise_var, self.snapshots)
        problems = source.draw(stream, index, matrices, size, rank)
        return problems if count is None else problems.first(count * self.snapshots)


def requested(request: TaskRequest) -> SparseTask:
    range_settings = settings_from(RangeSettings, "range", request.config["range"])
    matrices = request.config.get("training", {}).get("matrices", 1)
    return SparseTask(requested_source(request), range_settings, matrices)
