"""`recover` and a plain training, for the tasks' baselines."""

from typing import Any

from lightning import Trainer
from torch import Tensor

from unfolded_vamp.core.tensors import widened
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.recover import recover, solve
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.tasks.base import Task
from unfolded_vamp.tasks.report import Tools
from unfolded_vamp.training import TaskDataModule, VAMPModule


def _solve(
    A: Tensor, y: Tensor, noise_var: float, snapshots: int = 1, likelihood: Any = None
) -> tuple[Tensor, Tensor]:
    batch = Batch(widened(A), widened(y)).in_groups(snapshots)
    measured = MeasurementModel(noise_var, likelihood=likelihood)
    solution = solve(batch, measured, Settings(joint=snapshots > 1))
    shape = (*y.shape[:-1], -1)
    return solution.mean.view(shape).to(y.dtype), solution.support_probability.view(shape).to(
        y.real
    )


def _train(network: UnfoldedVAMP, task: Task, steps: int, batch_size: int, **settings: Any) -> None:
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        max_steps=steps,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = VAMPModule(network, decay_steps=steps, **settings)
    trainer.fit(module, TaskDataModule(task, batch_size))


TOOLS = Tools(recover, _solve, _train)
