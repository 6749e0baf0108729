"""Training with Lightning. `__all__` is the public interface, for a Trainer of your own."""

from unfolded_vamp.training.data import TaskDataModule
from unfolded_vamp.training.module import VAMPModule
from unfolded_vamp.training.problem_data import ProblemDataModule

__all__ = ["ProblemDataModule", "TaskDataModule", "VAMPModule"]
