"""Training with Lightning. `__all__` is the public interface, for a Trainer of your own."""

from unfolded_vamp.training.data import ProblemDataModule
from unfolded_vamp.training.module import VAMPModule

__all__ = ["ProblemDataModule", "VAMPModule"]
