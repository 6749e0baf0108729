"""The LightningModule, which trains one network on any task.

A step draws a batch of y = A x + n, with x of the shape (S, N) or (K, S, N). It runs the network's
`forward`, and by default minimises

    loss = Σ_k w_k ln mean(‖x̂_k − x‖² / ‖x‖²),    (1)

where x̂_k is the estimate after layer k, and w_k is 1 for the last layer. That is the training of
learned VAMP (Borgerding, Schniter and Rangan, 2017), with a logarithm so that problems of any noise
count alike. batches.py completes a batch, objective.py has the loss, optimizer.py takes the step,
and validation.py gathers the validation.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_vamp.core.checks import check_count, check_keys
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.random import step_generator
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.migrations.checkpoints import implied_settings
from unfolded_vamp.network.backends.eager import check_gradient_memory
from unfolded_vamp.network.layer import check_layers
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.training.batches import Measuring, Noise
from unfolded_vamp.training.data import TaskDataModule, check_training_batch
from unfolded_vamp.training.loading import (
    add_module_state,
    drop_changed_callbacks,
    load_weights,
    stored_arguments,
    with_saved_weights,
)
from unfolded_vamp.training.objective import (
    SPLITTING,
    Loss,
    Objective,
    check_loss,
    estimate_of,
    warn_if_unidentifiable,
    with_known_prior,
)
from unfolded_vamp.training.optimizer import has_many_weights, optimizer_for, set_rates
from unfolded_vamp.training.recipe import MANY_WEIGHTS, TrainingSettings
from unfolded_vamp.training.sensing import Sensing
from unfolded_vamp.training.validation import Scoreboard, Validated, layer_figures

_DEFAULT_CLIP = 0.1  # as in conf/trainer/default.yaml: one diverged signal must not steer a step


class VAMPModule(LightningModule):
    """Train `network` on a ProblemDataModule or a TaskDataModule, or on a DataLoader.

    A DataLoader's batch holds signals, or is a dict with any of "x", "y", "A" and "noise_var". What
    it lacks comes from this module, or is drawn. A tuple means signals and labels.

    The module logs "train/loss" and "train/learning_rate". Where x is known, it logs
    "validation/nmse" and "validation/nmse_db"; and with a `loss`, or without x, "validation/loss".
    A range of problems adds "validation/range_db", the mean of its problems' errors in dB.
    A test logs the same under "test/". `predict` gives an Estimate per batch. Of several
    loaders, the first has these names, and the others add "/dataloader_idx_1" and so on.

    Args:
        network: which is trained in place.
        A: the matrix or operator, for batches without one. If it is or holds an `nn.Parameter`,
            that is trained in place too. Wherever y is drawn, the power ‖A‖² then stays fixed.
        snr_db: the noise, per batch. Or else give `noise_var`. Without either, drawn measurements
            have 30 dB, and measured pairs the variance of y − A x.
        seed: decides that noise.
        loss: by default the logarithm of the mean NMSE, without the top-s step, whose jumps the
            gradient cannot see. "splitting" needs no true x. Or a function `loss(estimate, batch)`
            that gives a scalar, where `batch` is the completed dict in the shapes of the estimate.
        settings: any of lr, decay_steps, weight_decay, layer_weight, guided_steps, noise_error,
            e_bound and matrix_lr, as in `training.*`. The defaults suit the network's size.

    Attributes:
        skipped: how many steps were dropped for a loss or gradient that was not finite.
        scores: the last validation's NMSE (layers, problems), for "learned" and each baseline.
        validated: the first signals of that validation, with their estimates.
        scoreboard: all of that validation's scores.
        rivals: untrained networks that the next validation scores too, once.
        record: what checkpoints store beside the network (see storage/checkpoint.py).
    """

    loss: Loss | str | None

    def __init__(
        self,
        network: UnfoldedVAMP,
        A: Any = None,
        *,
        snr_db: float | None = None,
        noise_var: float | None = None,
        seed: int = 0,
        loss: Loss | str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        network = uncompiled(network)
        if not isinstance(network, UnfoldedVAMP):
            raise InputTypeError("network must be an UnfoldedVAMP.")
        check_keys("", settings, [field.name for field in fields(TrainingSettings)])
        check_loss(loss, network)
        self.network = network
        self.settings = TrainingSettings(
            **(MANY_WEIGHTS if has_many_weights(network) else {}) | settings
        )
        self.noise = Noise(snr_db, noise_var)
        self.seed = check_count("seed", seed, at_least=0)
        vars(self)["loss"] = loss  # a module's weights are not ours to train or store
        self.sensing = None if A is None else Sensing(A)
        self.record: dict[str, Any] = {"config": {}, "command": "VAMPModule", "arrays": {}}
        if self.sensing is not None and not self.sensing.is_trained:
            matrix = self.sensing.entries()
            self.record["arrays"] = {} if matrix is None else {"matrix": matrix}
        self.rivals: dict[str, UnfoldedVAMP] = {}
        self.skipped = 0
        self.scoreboard = Scoreboard()
        self._tested = Scoreboard()
        self._further: dict[int, Scoreboard] = {}  # for the loaders after the first
        self._draws_y = False
        self._warned = False

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **changes: Any,
    ) -> Self:
        """The module of any checkpoint of this package. `changes` are constructor arguments.

        A file holds no code. So give again your own `loss`, your `layers` or `prior` as for
        `load_checkpoint`, and an operator `A`, whose parameters get their trained values.
        """
        if hparams_file is not None:
            raise InputError(
                "A checkpoint holds all settings: pass changes as keywords, not in a file."
            )
        arguments, state = stored_arguments(Path(checkpoint_path).expanduser(), changes)
        module = cls(**arguments)
        if state is not None:
            load_weights(module, state, strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @property
    def A(self) -> Any:
        """The module's matrix or operator, as it is now; or None."""
        return None if self.sensing is None else self.sensing.A

    @property
    def trains_A(self) -> bool:
        return self.sensing is not None and self.sensing.is_trained

    @property
    def scores(self) -> dict[str, Tensor]:
        return self.scoreboard.scores

    @property
    def validated(self) -> Validated | None:
        return self.scoreboard.validated

    @property
    def source(self) -> Any:
        """The `ProblemSource` of the Trainer's ProblemDataModule, if it has one."""
        return getattr(self.task, "source", None)

    @property
    def task(self) -> Task | None:
        """The task of the Trainer's data module, if it has one."""
        return self._measuring.task

    def forward(self, A: Any, y: Tensor, noise_var: float | Tensor) -> Estimate:
        return self.network(A, y, noise_var)

    def setup(self, stage: str) -> None:
        if isinstance(data := getattr(self.trainer, "datamodule", None), TaskDataModule):
            data.task = data.task.for_network(self.network.prior, self.trains_A)
        vars(self).pop("_measuring", None)  # the data module may be another one
        self.sensing = self._measuring.sensing
        if self.task is not None and self.network.likelihood != self.task.likelihood:
            raise InputError(
                f"The network has the likelihood {self.network.likelihood}, and the data "
                f"{self.task.likelihood}: give both the same likelihood=."
            )
        if stage != "fit":
            return
        if isinstance(data, TaskDataModule):
            check_training_batch(data.task, data.batch_size, self.network)
        if self.sensing is not None:
            remedy = "Train on crops or pieces of the signals, with an A of their size"
            check_gradient_memory(self.network, 1, self.sensing.operator.shape[1], remedy)
        if self.task is not None and self.task.basis is not None:
            self.network.basis = self.task.basis
        self.network.train()  # a loaded one comes ready for inference
        self.network.calibration = None
        self.network.trained_matrix = None
        self.network.trained_shape = self._measuring.trained_shape() or self.network.trained_shape

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if not isinstance(batch, Mapping):
            return super().transfer_batch_to_device(batch, device, index)
        # Lightning would copy an operator that is a dataclass, and so lose its cache.
        move = super().transfer_batch_to_device
        return {
            key: value
            if key == "A" and not isinstance(value, Tensor)
            else move(value, device, index)
            for key, value in batch.items()
        }

    def configure_optimizers(self) -> Any:
        of_A = [] if self.sensing is None else list(self.sensing.weights)
        optimizer = optimizer_for(self.network, of_A, self.settings)
        rate = self.settings.rate_at
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: rate(step))
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None and not self.record["config"]:  # a config says it outright
            gradient_clip_val = _DEFAULT_CLIP
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_start(self) -> None:
        # A resumed optimiser comes with the rates of its checkpoint.
        (schedule,) = self.trainer.lr_scheduler_configs
        set_rates(schedule.scheduler, self.settings)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        each = self.trainer.accumulate_grad_batches  # global_step counts the optimiser's steps
        index = self.global_step * each + batch_idx % each
        step, generator = self._completed(batch, "train", index, self.global_rank)
        self._draws_y = step.is_drawn
        if self.loss == SPLITTING and not self._warned:
            one_matrix = self._measuring.has_one_matrix(batch)
            self._warned = warn_if_unidentifiable(self.network, step.inputs, one_matrix)
        loss = self._objective(self.network, step, generator, self.global_step)
        if not loss.isfinite():  # makes every rank drop this step
            weights = [weight.real.sum() for weight in self.parameters()]
            return torch.stack(weights).sum() * math.nan
        self.log("train/loss", loss, prog_bar=True, batch_size=step.size)
        if self.network.controller is not None and self.trainer.world_size > 1:
            # A step uses either the controller or the layers' d and e, and DDP waits for both.
            loss = loss + 0 * torch.stack([each.real.sum() for each in self.parameters()]).sum()
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [part.grad.flatten() for part in self.parameters() if part.grad is not None]
        norm = float(torch.cat(gradients).norm())
        if not math.isfinite(norm):
            self.skipped += 1
            optimizer.zero_grad(set_to_none=True)  # leaves weights and moments as they are
        else:
            self.log("train/gradient_norm", norm)
            if self.sensing is not None and self.trains_A and self._draws_y:
                self.sensing.keep_gradient_tangent()
        self.log("train/skipped_steps", float(self.skipped))
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        if self.sensing is not None and self.trains_A and self._draws_y:
            self.sensing.restore_power()
        if self.settings.e_bound is not None:
            for layer in check_layers(self.network.layers):
                layer.hold_e_within(self.settings.e_bound)

    def on_train_end(self) -> None:
        self._note_matrix()

    def on_validation_epoch_start(self) -> None:
        self.scoreboard.open(("learned", *self.rivals), self.task)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            return self._score_further("validation", batch, index, dataloader_idx)
        step, generator = self._completed(batch, "validation", index)
        self._log_loss("validation", step, generator)
        if step.x is None:
            return
        noise_error = self.settings.noise_error
        rivals = {name: rival.on(step.inputs.y) for name, rival in self.rivals.items()}
        for name, network in (rivals | {"learned": self.network}).items():
            estimate = estimate_of(
                with_known_prior(network, step), step, noise_error, not step.is_varied
            )
            self.scoreboard.add(name, step, estimate)
        # Measurements by the batches' own operators say nothing of later ones.
        if not step.is_varied and (self.task or self._measuring.has_one_matrix(batch)):
            self.scoreboard.keep(step, estimate)

    def on_validation_epoch_end(self) -> None:
        self._log_further("validation")
        if not self.scoreboard.close() or self.validates_in_part:
            return
        self.rivals = {}
        if self.trainer.state.fn == "fit":
            if self.validated is not None:
                with full_precision("cpu"):
                    self.network.calibration = self._measuring.calibration(
                        self.network, self.validated, self.scoreboard.noise_var
                    )
            self.log("step", float(self.global_step))  # or loggers would count from the step before
        for name, value in self.validation_figures().items():
            self.log(name, value, prog_bar=name == "validation/nmse", sync_dist=not self.task)

    def on_test_epoch_start(self) -> None:
        self._tested.open(["learned"], self.task)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            return self._score_further("test", batch, index, dataloader_idx)
        step, generator = self._completed(batch, "test", index)
        self._log_loss("test", step, generator)
        if step.x is not None:
            self._tested.add(
                "learned", step, estimate_of(with_known_prior(self.network, step), step)
            )

    def on_test_epoch_end(self) -> None:
        self._log_further("test")
        if self._tested.close():
            figures = {f"test/{name}": value for name, value in self._tested.figures().items()}
            self.log_dict(figures, sync_dist=True)

    def predict_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Estimate:
        step, _ = self._completed(batch, "test", index)
        estimate = with_known_prior(self.network, step)(*step.inputs.arguments(), step.noise_var)
        return estimate.mapped(lambda part: part.flatten(0, len(step.inputs.shape) - 1))

    @property
    def validates_in_part(self) -> bool:
        """Whether this is a sanity check on some of the problems, whose score means little."""
        return self.trainer.sanity_checking and math.isfinite(self.trainer.num_sanity_val_steps)

    def validation_nmse(self, name: str = "learned") -> float:
        return self.scoreboard.nmse(name)

    def validation_figures(self) -> dict[str, float]:
        """The last validation's scores, and each layer's error and parameters."""
        figures = {f"validation/{name}": each for name, each in self.scoreboard.figures().items()}
        if self.trainer.state.fn == "fit":
            figures |= layer_figures(self.network, self.scoreboard.layer_errors_db())
        return figures

    def add_baseline(self, name: str, network: UnfoldedVAMP) -> None:
        self.rivals[name] = copy.deepcopy(network)  # or it might share a prior that is trained

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with with_saved_weights(self, checkpoint["state_dict"]):
            self._note_matrix()
            add_module_state(checkpoint, self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped = checkpoint["skipped_steps"]
        if not self.record["config"]:  # or else the run's config has the settings
            self.settings = replace(self.settings, **implied_settings(checkpoint))
        drop_changed_callbacks(checkpoint, self.record["config"])

    def _note_matrix(self) -> None:
        if self.sensing is not None and self.trains_A:
            self.network.trained_matrix = self.sensing.entries()

    @cached_property
    def _measuring(self) -> Measuring:
        return Measuring(getattr(self.trainer, "datamodule", None), self.sensing)

    @property
    def _objective(self) -> Objective:
        return Objective(self.loss, self.settings, self.task is not None and self.task.is_synthetic)

    def _completed(
        self, batch: Any, stream: str, index: int, rank: int = 0
    ) -> tuple[Batch, torch.Generator]:
        """The whole problem, and the generator for what else the step draws."""
        generator = step_generator((self.task or self).seed, stream, index, rank)
        return self._measuring.completed(batch, self.noise, self.network, generator), generator

    def _log_loss(
        self, stage: str, step: Batch, generator: torch.Generator, loader: int = 0
    ) -> None:
        if (self.loss is not None or step.x is None) and not step.is_varied:
            loss = self._objective(self.network, step, generator, self.settings.guided_steps)
            name = f"{stage}/loss" + f"/dataloader_idx_{loader}" * bool(loader)
            self.log(name, loss, batch_size=step.size, sync_dist=True, add_dataloader_idx=False)

    def _score_further(self, stage: str, batch: Any, index: int, loader: int) -> None:
        step, generator = self._completed(batch, stage, index, loader)
        self._log_loss(stage, step, generator, loader)
        if loader not in self._further:
            self._further[loader] = Scoreboard()
            self._further[loader].open(["learned"], self.task)
        if step.x is not None:
            self._further[loader].add(
                "learned", step, estimate_of(with_known_prior(self.network, step), step)
            )

    def _log_further(self, stage: str) -> None:
        for loader, scores in self._further.items():
            for name, value in scores.figures().items() if scores.close() else ():
                tag = f"{stage}/{name}/dataloader_idx_{loader}"
                self.log(tag, value, sync_dist=True, add_dataloader_idx=False)
        self._further = {}
