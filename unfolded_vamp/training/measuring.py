"""Whose matrix measures a batch: its own, the data module's, or the training module's."""

from collections.abc import Mapping
from typing import Any

import torch

from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.problems.source import Problems
from unfolded_vamp.training.batches import Noise, Posed, pose, signals_in, warn_of_measurements
from unfolded_vamp.training.data import ProblemDataModule, TaskDataModule, Varied
from unfolded_vamp.training.sensing import Sensing
from unfolded_vamp.training.validation import Validated, calibrate


class Measuring:
    """An A that is trained comes first, then the data module's matrices, then the module's A.

    Args:
        data: the Trainer's data module, or None.
        sensing: the training module's A, or None.

    Attributes:
        source: that of a ProblemDataModule, or None.
        task: that of a TaskDataModule, or None.
        sensing: the A for signals that bring none, or None.
    """

    def __init__(self, data: Any, sensing: Sensing | None) -> None:
        self.source = data.source if isinstance(data, ProblemDataModule) else None
        self.task = data.source if isinstance(data, TaskDataModule) else None
        self.sensing = sensing
        if self.source is not None and not (sensing and sensing.is_trained):
            self.sensing = data.sensing or sensing
        self._is_trained = self.sensing is not None and self.sensing.is_trained
        self._by_source = self.source is not None and not (data.sensing or self._is_trained)
        self._fixed: DenseMatrix | None = None
        self._warned = False

    def trained_shape(self) -> tuple[int, int] | None:
        """That of the user's own matrix, if one measures all signals."""
        if self.sensing is not None and not self._by_source:
            M, N = self.sensing.operator.shape
            return M, N
        if self.source is not None and self.source.own_matrix is not None:
            return self.source.data.M, self.source.data.N
        return None

    def has_one_matrix(self, batch: Any) -> bool:
        """Whether other batches are measured by the same matrix as this one."""
        batch = batch.batch if isinstance(batch, Varied) else batch
        if isinstance(batch, Problems) and not self._is_trained:
            return self.source is not None and self.source.matrix is not None
        return not (isinstance(batch, Mapping) and "A" in batch)

    def posed(
        self, batch: Any, noise: Noise, network: UnfoldedVAMP, generator: torch.Generator
    ) -> Posed:
        """The whole problem, from whatever a DataLoader or a data module yields."""
        if isinstance(batch, Problems) and not self._is_trained:
            given = Batch(self._matrix_of(batch), batch.y, network.prior.needs_complex)
            return Posed(batch.x, batch.y, batch.A, batch.noise_var, given)
        if isinstance(batch, Problems):
            noise_var = batch.noise_var if noise == Noise() else None
            batch = {"x": batch.x.flatten(0, 1), "noise_var": noise_var}
        elif not isinstance(batch, Mapping):
            if self.sensing is not None and not self._warned:
                self._warned = warn_of_measurements(batch, self.sensing.operator.shape[0])
            x = signals_in(batch)
            batch = {"x": x[x.any(1)] if x.any() else x}
        return pose(batch, self.sensing, noise, network, generator)

    def calibration(
        self, network: UnfoldedVAMP, seen: Validated, noise_var: float
    ) -> Calibration | None:
        """None for a network that learned only d and e on random problems, and so is general."""
        source = self.source
        if self.task or network.prior.has_own_checks:
            return None
        if self.sensing is not None and not self._by_source:
            A = self.sensing.current()
            return None if A.real_domain else calibrate(A, None, seen, noise_var)
        assert source is not None
        if source.matrix is None and not source.pools and network.prior.whitening is None:
            return None
        fixed = None if source.matrix is None else DenseMatrix(source.matrix)
        return calibrate(fixed, source, seen, noise_var)

    def _matrix_of(self, problems: Problems) -> DenseMatrix:
        """One decomposition serves all steps on a fixed matrix."""
        A = DenseMatrix(problems.A, constant=True)
        if self.has_one_matrix(problems):
            with torch.inference_mode(False):  # it outlives the validation that first needs it
                A = self._fixed = self._fixed or A.snapshot()
        return A
