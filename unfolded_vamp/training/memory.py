"""Whether a task's training batch fits into memory, before any is drawn."""

from collections.abc import Mapping

from torch import Tensor

from unfolded_vamp.experiments.task import Task
from unfolded_vamp.network.memory import check_gradient_memory
from unfolded_vamp.network.stack import UnfoldedVAMP


def check_training_batch(task: Task, batch_size: int, network: UnfoldedVAMP) -> None:
    """A batch of one signal shows how large each is. A task's own default needs no check."""
    if batch_size <= task.batch_size:
        return
    batch = task.draw("train", 0, 1)
    x = batch.get("x") if isinstance(batch, Mapping) else getattr(batch, "x", batch)
    entries = x.numel() if isinstance(x, Tensor) else 1
    remedy = "Lower training.signals, or the batch_size"
    check_gradient_memory(network, batch_size, entries, remedy)
