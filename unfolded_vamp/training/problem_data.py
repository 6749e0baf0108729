"""Sparse problems for a Trainer of your own: the paper's, or those of your matrix and signals."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from unfolded_vamp.core.checks import check_count, check_finite, check_keys, settings_from
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import narrowed
from unfolded_vamp.experiments.sparse.ranges import RangeSettings
from unfolded_vamp.experiments.sparse.settings import DEFAULT_DENSITY, DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.task import SparseTask
from unfolded_vamp.training.batches import DEFAULT_SNR_DB, signals_in
from unfolded_vamp.training.data import TaskDataModule
from unfolded_vamp.training.sensing import Sensing


class ProblemDataModule(TaskDataModule):
    """Problems y = A x + n. Without arguments, they are the paper's.

    A batch follows from (seed, step, rank), so a resumed run repeats nothing.

    Args:
        A: your matrix or operator (M, N), in place of random ones. The noise is then 30 dB unless
            you say. Its `nn.Parameter`s are trained.
        signals: your examples in rows, or a DataLoader of them, in place of synthetic signals. Of
            these, 15% are held out for validation and 15% for the test.
        batch_size: signals per matrix and step.
        matrices: per step.
        steps_per_epoch: None makes one endless epoch.
        held_out: the most problems for a validation, a test or a prediction.
        source: problems that are already set up, in place of A, signals, seed and settings.
        range: any keys of `range.*`, such as {"share": 0.2}, to train on a range of problems around
            the configured one. None keeps to that one.
        settings: any key of `data.*`, such as snr_db, noise_var or s.
    """

    def __init__(
        self,
        A: Any = None,
        signals: Any = None,
        *,
        seed: int = 0,
        batch_size: int = 128,
        matrices: int = 1,
        steps_per_epoch: int | None = 100,
        held_out: int = 2048,
        source: ProblemSource | None = None,
        range: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        sensing = None if A is None or source else Sensing(A)
        matrix = None if sensing is None else sensing.entries()
        if sensing is not None and (sensing.is_trained or matrix is None):
            self.sensing = sensing
            matrix = _stand_in(sensing) if matrix is None else matrix
        self.source = source or source_for(matrix, signals, seed, settings)
        self.matrices = check_count("matrices", matrices)
        varied = None if range is None else settings_from(RangeSettings, "range", range)
        task = SparseTask(self.source, varied, self.matrices, measures=self.sensing is None)
        super().__init__(task.for_network(task.prior, False), batch_size, held_out, steps_per_epoch)

    @property
    def examples(self) -> Tensor:
        """The signals that training sees, to start a prior from. None of them is held out."""
        return self.source.training_signals()


def _stand_in(sensing: Sensing) -> Tensor:
    """One row with the mean power of A's rows: all that the signals' source needs to know of A."""
    A = sensing.current()
    with torch.no_grad():
        row = A.norms.reshape(1, -1) / A.shape[0] ** 0.5
    return narrowed(row if A.real_domain else row.to(A.dtype)).cpu()


def source_for(
    matrix: Tensor | None, signals: Any, seed: int, settings: dict[str, Any]
) -> ProblemSource:
    """The problems of a user's matrix and signals, either of which may be None."""
    check_keys("", settings, [field.name for field in fields(DataSettings)])
    defaults: dict[str, Any] = {}
    if isinstance(signals, DataLoader):
        signals = torch.cat([signals_in(batch) for batch in signals])
    examples = None if signals is None else narrowed(as_tensor("signals", signals).detach())
    for name, values in (("signals", examples), ("A", matrix)):
        if values is not None:
            if values.dim() != 2 or values.shape[1] != defaults.setdefault("N", values.shape[1]):
                raise InputError(
                    f"A must be (M, N) and signals (count, N), and {name} is {tuple(values.shape)}."
                )
            check_finite(name, values)
    if defaults:
        N = defaults["N"]
        defaults |= {"M": max(1, N // 2) if matrix is None else len(matrix), "top_s": False}
        defaults |= {"s": max(1, round(DEFAULT_DENSITY * N)), "power_profile": 1.0}
    if settings.get("noise_var") is None and (defaults or "snr_db" in settings):
        settings = {"snr_db": DEFAULT_SNR_DB} | settings | {"noise_var": None}
    data = DataSettings(**defaults | settings)
    if (matrix is not None and len(matrix) != data.M) or defaults.get("N", data.N) != data.N:
        raise InputError("M and N follow from A and the signals: leave them out.")
    return ProblemSource(data, seed, matrix, examples)
