"""best.ckpt and last.ckpt, and stopping cleanly on Ctrl-C or SIGTERM.

Lightning's ModelCheckpoint writes last.ckpt only with a best one, forgets the best score in a new
folder, and does not write atomically. On SIGTERM, Lightning saves nothing and exits with 0. And it
answers SLURM's signal to requeue at once, which deadlocks if TensorBoard is being written to. So
every signal waits for the start of the next step.
"""

import math
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_vamp.migrations.checkpoints import with_best_cost, without_example_signals
from unfolded_vamp.priors.stored_form import with_trained_state
from unfolded_vamp.storage.atomic import write_bytes
from unfolded_vamp.storage.checkpoint import KEY, read_record, write_checkpoint
from unfolded_vamp.storage.description import build_network, own_layers
from unfolded_vamp.training.module import VAMPModule


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints atomically and into the run's journal, also a ModelCheckpoint's."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):  # remote storage is Lightning's to reach
            return super().save_checkpoint(checkpoint, path, storage_options)
        write_checkpoint(Path(path), checkpoint)


class Interrupted(SystemExit):
    """A signal ended the run. The exit status is the shell's: 128 plus its number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


class Checkpoints(Callback):
    """Write last.ckpt after each validation and when stopped, and best.ckpt when it improves.

    last.ckpt carries a copy of best.ckpt, so that it alone can resume a run, in any folder.

    Args:
        started: is called after each step, by which time the run is known to work.
    """

    def __init__(self, folder: Path, started: Callable[[], None]) -> None:
        self.started = started
        self.best = folder / "best.ckpt"
        self.last = folder / "last.ckpt"
        self.best_nmse = math.inf
        self.best_cost = math.inf
        self.best_step = -1
        self._best_copy: torch.Tensor | None = None
        self._signal = 0
        self._handlers: dict[int, Any] = {}
        self._requeue_signal = 0
        self._requeue_handlers: dict[int, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        scores = {"nmse": self.best_nmse, "cost": self.best_cost}
        return scores | {"step": self.best_step, "best": self._best_copy}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_nmse = state["nmse"]
        self.best_cost = with_best_cost(state)["cost"]
        self.best_step = state["step"]
        self._best_copy = state["best"]

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.ckpt_path and trainer.is_global_zero:
            copy = self._best_copy  # without one, the run resumes from a best.ckpt
            data = Path(trainer.ckpt_path).read_bytes() if copy is None else copy.numpy().tobytes()
            write_bytes(self.best, without_example_signals(data, KEY))
            self._copy_best()
        assert isinstance(module, VAMPModule)
        # The validation problems may have changed, so the best network is scored again. One with a
        # matrix of its own keeps its score.
        if trainer.ckpt_path and not module.trains_A:
            best = read_record(self.best)["network"] if trainer.is_global_zero else {}
            best = trainer.strategy.broadcast(best)
            prior = with_trained_state(module.network.prior, best["prior"])
            module.add_baseline("best", build_network(best, prior, own_layers(module.network)))

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._catch_signals()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._catch_signals()  # a resumed run has no sanity check

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index % trainer.accumulate_grad_batches == 0:
            self._answer_signals(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.started()
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # makes Lightning validate the last step too

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, VAMPModule)
        if "best" in module.scores:
            self._note_best(module.validation_nmse("best"), module.scoreboard.cost("best"))
        if not module.validates_in_part:
            self._save(trainer, module.validation_nmse(), module.scoreboard.cost())

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._save(trainer)
        self._answer_signals(trainer, module)

    def teardown(self, *_: Any, **__: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note_best(self, nmse: float, cost: float) -> None:
        self.best_nmse, self.best_cost = (nmse, cost) if math.isfinite(cost) else (math.inf,) * 2

    def _save(self, trainer: Trainer, nmse: float = math.inf, cost: float = math.inf) -> None:
        if trainer.strategy.broadcast(cost < self.best_cost or self.best_cost == math.inf):
            self._note_best(nmse, cost)
            self.best_step = trainer.global_step
            self._best_copy = None
            trainer.save_checkpoint(self.best, weights_only=False)
            if trainer.is_global_zero:
                self._copy_best()
        trainer.save_checkpoint(self.last, weights_only=False)

    def _copy_best(self) -> None:
        self._best_copy = torch.frombuffer(bytearray(self.best.read_bytes()), dtype=torch.uint8)

    def _catch_signals(self) -> None:
        if not self._handlers and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._note_signal)
            for other in signal.valid_signals():  # Lightning restores these itself
                if type(signal.getsignal(other)).__module__.startswith("lightning"):
                    self._requeue_handlers[other] = signal.signal(other, self._note_signal)

    def _note_signal(self, number: int, frame: Any) -> None:
        if number in self._requeue_handlers:
            self._requeue_signal = number
        else:
            self._signal = number

    def _answer_signals(self, trainer: Trainer, module: LightningModule) -> None:
        received = torch.tensor([self._signal, self._requeue_signal], device=module.device)
        stop, requeue = trainer.strategy.reduce(received, reduce_op="max").tolist()
        if requeue:
            self._requeue_signal = 0
            self._requeue_handlers[requeue](requeue, None)
        if stop:
            self._save(trainer)
            raise Interrupted(stop)
