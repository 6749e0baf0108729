"""Whose matrix measures a batch: its own, the data module's, or the training module's."""

from collections.abc import Mapping
from typing import Any

import torch

from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.network_prior import is_separable
from unfolded_vamp.tasks.base import Problems, Varied
from unfolded_vamp.training.batches import (
    Noise,
    StepBatch,
    complete,
    signals_in,
    warn_of_measurements,
)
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
        batch = batch.batch if isinstance(batch, Varied) else batch
        if isinstance(batch, Problems) and not self._is_trained:
            return self.task is not None and self.task.matrix is not None
        return not (isinstance(batch, Mapping) and "A" in batch)

    def completed(
        self, batch: Any, noise: Noise, network: UnfoldedVAMP, generator: torch.Generator
    ) -> StepBatch:
        """The whole problem, from whatever a DataLoader or a data module yields."""
        snapshots = 1 if self.task is None else self.task.snapshots
        if not isinstance(batch, Varied):
            return self._completed(batch, noise, network, generator).in_groups(snapshots)
        whole = self._completed(batch.batch, Noise(), network, generator)  # it has its own noise
        whole = whole._replace(is_varied=True, told=batch.told)
        return whole.in_groups(batch.snapshots or snapshots)

    def _completed(
        self, batch: Any, noise: Noise, network: UnfoldedVAMP, generator: torch.Generator
    ) -> StepBatch:
        if isinstance(batch, Mapping) and "told" in batch and self.task is not None:
            rest = {key: value for key, value in batch.items() if key != "told"}
            return self._completed(rest, noise, network, generator)._replace(told=batch["told"])
        if isinstance(batch, Problems) and not self._is_trained:
            given = Batch(self._matrix_of(batch), batch.y, network.needs_complex)
            return StepBatch(batch.x, batch.y, batch.A, batch.noise_var, given)
        if isinstance(batch, Problems):
            noise_var = batch.noise_var if noise == Noise() else None
            batch = {"x": batch.x.flatten(0, 1), "noise_var": noise_var}
        elif not isinstance(batch, Mapping):
            if self.sensing is not None and not self._warned:
                self._warned = warn_of_measurements(batch, self.sensing.operator.shape[0])
            x = signals_in(batch)
            batch = {"x": x[x.any(1)] if x.any() else x}
        return complete(batch, self.sensing, noise, network, generator)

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

    def _matrix_of(self, problems: Problems) -> Dense:
        """One decomposition serves all steps on a fixed matrix."""
        A = Dense(problems.A, constant=True)
        if self.has_one_matrix(problems):
            with torch.inference_mode(False):  # it outlives the validation that first needs it
                A = self._fixed = self._fixed or A.snapshot()
        return A
