"""Whose matrix measures a batch: its own, the data module's, or the training module's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.network_prior import is_separable
from unfolded_vamp.training.batches import Noise, complete, signals_in, warn_of_measurements
from unfolded_vamp.training.data import TaskDataModule
from unfolded_vamp.training.sensing import Sensing
from unfolded_vamp.training.validation import Validated, calibrate


class Measuring:
    """An A that is trained comes first, then the data module's matrices, then the module's A.

    Args:
        data: the Trainer's data module, or None.
        sensing: the training module's A, or None.

    Attributes:
        task: that of a TaskDataModule, or None.
        sensing: the A for signals that bring none, or None.
    """

    def __init__(self, data: Any, sensing: Sensing | None) -> None:
        self.task = data.task if isinstance(data, TaskDataModule) else None
        self.sensing = sensing
        if self.task is not None and not (sensing and sensing.is_trained):
            self.sensing = data.sensing or sensing
        self._is_trained = self.sensing is not None and self.sensing.is_trained
        self._by_task = self.task is not None and not (data.sensing or self._is_trained)
        self._fixed: Dense | None = None
        self._warned = False

    def trained_shape(self) -> tuple[int, int] | None:
        """That of the user's own matrix, if one measures all signals."""
        if self.sensing is not None and not self._by_task:
            M, N = self.sensing.operator.shape
            return M, N
        return None if self.task is None else self.task.trained_shape

    def has_one_matrix(self, batch: Any) -> bool:
        """Whether other batches are measured by the same matrix as this one."""
        if isinstance(batch, Batch) and batch.A is not None and not self._is_trained:
            return self.task is not None and self.task.matrix is not None
        return not (isinstance(batch, Mapping) and "A" in batch)

    def completed(
        self, batch: Any, noise: Noise, network: UnfoldedVAMP, generator: torch.Generator
    ) -> Batch:
        """The whole problem, from whatever a DataLoader or a data module yields."""
        if not isinstance(batch, Batch):
            given = self._as_dict(batch)
            known = {} if self.task is None else given.pop("known", {})
            whole = replace(complete(given, self.sensing, noise, network, generator), known=known)
            return whole.in_groups(1 if self.task is None else self.task.snapshots)
        if batch.A is not None and not self._is_trained:
            inputs = Inputs(self._matrix_of(batch), batch.y, network.needs_complex)
            return replace(batch, checked=inputs).in_groups(batch.snapshots)
        noise = Noise() if batch.is_varied else noise  # a varied problem has its own
        noise_var = batch.noise_var if batch.A is None or noise == Noise() else None
        given = {"x": batch.x.flatten(0, -2), "noise_var": noise_var}
        whole = complete(given, self.sensing, noise, network, generator)
        whole = replace(whole, known=batch.known, is_varied=batch.is_varied)
        return whole.in_groups(batch.snapshots)

    def _as_dict(self, batch: Any) -> dict[str, Any]:
        if isinstance(batch, Mapping):
            return dict(batch)
        if self.sensing is not None and not self._warned:
            self._warned = warn_of_measurements(batch, self.sensing.operator.shape[0])
        x = signals_in(batch)
        return {"x": x[x.any(1)] if x.any() else x}

    def calibration(
        self, network: UnfoldedVAMP, seen: Validated, noise_var: float
    ) -> Calibration | None:
        """None for a general network: one with a controller, or only d and e for random data."""
        if not is_separable(network.prior) or (network.controller and network.likelihood is None):
            return None
        if self.sensing is not None and not self._by_task:
            A = self.sensing.current()
            return None if A.real_domain else calibrate(A, seen.y, seen, noise_var)
        familiar = None if self.task is None else self.task.familiar_measurements(network.prior)
        if self.task is None or familiar is None:
            return None
        fixed = None if self.task.matrix is None else Dense(self.task.matrix)
        return calibrate(fixed, familiar, seen, noise_var)

    def _matrix_of(self, problems: Batch) -> Dense:
        """One decomposition serves all steps on a fixed matrix."""
        A = Dense(problems.A, constant=True)
        if self.has_one_matrix(problems):
            with torch.inference_mode(False):  # it outlives the validation that first needs it
                A = self._fixed = self._fixed or A.snapshot()
        return A
