"""The LightningModule: loss, optimiser and validation."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_vamp.core.checks import check_count, check_keys
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.network.backends.choice import in_training
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.estimate import Estimate, mapped
from unfolded_vamp.network.layer import check_layers
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.problems.random import step_generator
from unfolded_vamp.problems.ranges import SOLVED
from unfolded_vamp.problems.scores import nmse
from unfolded_vamp.problems.source import ProblemSource
from unfolded_vamp.problems.task import Task
from unfolded_vamp.storage import checkpoint as stored
from unfolded_vamp.storage.description import describe_network
from unfolded_vamp.training.batches import Noise, Posed
from unfolded_vamp.training.clipping import clipped_schedule
from unfolded_vamp.training.data import ProblemDataModule, Varied
from unfolded_vamp.training.loading import load_weights, stored_arguments
from unfolded_vamp.training.losses import (
    SPLITTING,
    Loss,
    Split,
    check_loss,
    nonzero,
    own_loss,
    scorable,
    scored_rows,
    warn_if_unidentifiable,
)
from unfolded_vamp.training.measuring import Measuring
from unfolded_vamp.training.optimizer import has_many_weights, optimizer_for, set_rates
from unfolded_vamp.training.recipe import MANY_WEIGHTS, TrainingSettings
from unfolded_vamp.training.sensing import Sensing
from unfolded_vamp.training.validation import Validated

_KEPT_SIGNALS = 2048  # of a validation, which calibrate the variances to a few percent
_DEFAULT_CLIP = 0.1  # as in conf/trainer/default.yaml: one diverged signal must not steer a step


class VAMPModule(LightningModule):
    """Train `network` on a ProblemDataModule, or on a DataLoader.

    A DataLoader's batch holds signals, or is a dict with any of "x", "y", "A" and "noise_var". What
    it lacks comes from this module, or is drawn. A tuple means signals and labels.

    The module logs "train/loss" and "train/learning_rate". Where x is known, it logs
    "validation/nmse" and "validation/nmse_db"; and with a `loss`, or without x, "validation/loss".
    A range of problems adds "validation/range_db", the mean of its problems' errors in dB.
    A test logs the same under "test/". `predict` gives an Estimate per batch.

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
        range_scores: the same validation's error in dB on each varied problem.
        validated: the first signals of that validation, with their estimates.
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
        self.scores: dict[str, Tensor] = {}
        self.range_scores: dict[str, list[float]] = {}
        self.validated: Validated | None = None
        self._parts: dict[str, list[Tensor]] = {}
        self._seen: list[Validated] = []
        self.task_score = math.nan
        self._task_scores: list[Tensor] = []
        self._draws_y = False
        self._warned = False

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **changes: Any
    ) -> Self:
        """From any checkpoint of this package. `changes` are arguments of the constructor.

        A file holds no code. So give again your own `loss`, your `layers` or `prior` as for
        `load_checkpoint`, and an operator `A`, whose parameters get their trained values.
        """
        arguments, state = stored_arguments(Path(checkpoint_path).expanduser(), changes)
        module = cls(**arguments)
        if state is not None:
            load_weights(module, state)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @property
    def A(self) -> Any:
        """The module's matrix or operator, as it is now; or None."""
        return None if self.sensing is None else self.sensing.A

    @property
    def trains_A(self) -> bool:
        return self.sensing is not None and self.sensing.is_trained

    @property
    def source(self) -> ProblemSource | None:
        """That of the Trainer's ProblemDataModule, if it has one."""
        return self._measuring.source

    @property
    def task(self) -> Task | None:
        """That of the Trainer's data module, if it has one."""
        return self._measuring.task

    def forward(self, A: Any, y: Tensor, noise_var: float | Tensor) -> Estimate:
        return self.network(A, y, noise_var)

    def setup(self, stage: str) -> None:
        vars(self).pop("_measuring", None)  # the data module may be another one
        self.sensing = self._measuring.sensing
        source = self.source
        if source is not None and self.network.likelihood != source.data.likelihood:
            raise InputError(
                f"The network has the likelihood {self.network.likelihood}, and the data "
                f"{source.data.likelihood}: give both the same likelihood=."
            )
        if isinstance(data := getattr(self.trainer, "datamodule", None), ProblemDataModule):
            data.fit_range_to(self.network.prior, self.trains_A)
        if stage != "fit":
            return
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

    def training_step(self, batch: Any) -> Tensor:
        generator = self._generator("train", self.global_step, self.global_rank)
        posed = self._posed(batch, generator)
        self._draws_y = posed.drawn
        if self.loss == SPLITTING and not self._warned:
            one_matrix = self._measuring.has_one_matrix(batch)
            self._warned = warn_if_unidentifiable(self.network, posed.batch, one_matrix)
        loss = self._loss(posed, generator, self.global_step)
        if not loss.isfinite():  # makes every rank drop this step
            weights = [weight.real.sum() for weight in self.parameters()]
            return torch.stack(weights).sum() * math.nan
        self.log("train/loss", loss, prog_bar=True, batch_size=posed.size)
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
        self._parts = {name: [] for name in ("learned", *self.rivals)}
        self.range_scores |= {name: [] for name in self._parts}
        self._seen = []
        self._task_scores = []

    def validation_step(self, batch: Any, index: int) -> None:
        generator = self._generator("validation", index)
        posed = self._posed(batch, generator)
        if isinstance(batch, Varied):
            return self._validate_varied(posed)
        self._log_loss("validation", posed, generator)
        if posed.x is None:
            return
        for name, parts in self._parts.items():
            network = self.network if name == "learned" else self.rivals[name].on(posed.batch.y)
            estimate = _estimate(network, posed.batch, self._assumed_noise(posed), all_layers=True)
            assert estimate.layer_means is not None
            parts.append(self._nmse(estimate.layer_means, posed.x).cpu())
            if name == "learned":
                self._keep_validated(batch, posed.y, posed.x, posed.noise_var, estimate)
        self.signal_length = posed.batch.N

    def _validate_varied(self, posed: Posed) -> None:
        assert posed.x is not None
        for name in self._parts:
            network = self.network if name == "learned" else self.rivals[name].on(posed.batch.y)
            mean = _estimate(
                self._told(network, posed), posed.batch, self._assumed_noise(posed)
            ).mean
            error = nmse(*scorable(mean[None], posed.x), None).mean() * posed.batch.N
            self.range_scores[name].append(float(10 * (error + SOLVED).log10()))

    def _keep_validated(
        self, batch: Any, y: Tensor, x: Tensor, noise_var: float | Tensor, estimate: Estimate
    ) -> None:
        """The task's score, and the first signals for calibration and figures."""
        if self.task is not None:
            self._task_scores.append(self.task.score(estimate.mean, x).flatten().cpu())
        # Measurements by the batches' own operators say nothing of later ones.
        is_typical = self.source or self.task or self._measuring.has_one_matrix(batch)
        room = sum(len(each.x) for each in self._seen) < _KEPT_SIGNALS
        if is_typical and room:
            y = y[..., :0].real if self.task else y  # whose length may vary
            seen = (y, x, estimate.mean, estimate.variance)
            rows = (part.flatten(0, -2)[nonzero(x)].cpu() for part in seen)
            self._seen.append(Validated(*rows))
            self._noise_var = float(torch.as_tensor(noise_var).double().mean())

    def on_validation_epoch_end(self) -> None:
        self.scores.pop("best", None)
        if not self._parts["learned"]:  # there was no true x
            return
        self.scores |= {name: torch.cat(parts, 1) for name, parts in self._parts.items()}
        if self._task_scores:
            self.task_score = float(torch.cat(self._task_scores).mean())
        if self._seen:
            self.validated = Validated(*map(torch.cat, zip(*self._seen, strict=True)))
        if self.validates_in_part:
            return
        self.rivals = {}
        if self.trainer.state.fn == "fit":
            if self._seen and self.validated is not None:
                with full_precision("cpu"):
                    self.network.calibration = self._measuring.calibration(
                        self.network, self.validated, self._noise_var
                    )
            self.log("step", float(self.global_step))  # or loggers would count from the step before
        for name, value in self.validation_figures().items():
            self.log(name, value, prog_bar=name == "validation/nmse", sync_dist=not self.source)

    def on_test_epoch_start(self) -> None:
        self._parts = {"learned": []}

    def test_step(self, batch: Any, index: int) -> None:
        generator = self._generator("test", index)
        posed = self._posed(batch, generator)
        self._log_loss("test", posed, generator)
        if posed.x is not None:
            estimate = _estimate(self.network, posed.batch, posed.noise_var)
            self._parts["learned"].append(self._nmse(estimate.mean[None], posed.x))
            self.signal_length = posed.batch.N

    def on_test_epoch_end(self) -> None:
        if self._parts["learned"]:
            score = float(torch.cat(self._parts["learned"], 1).double().mean())
            self.log_dict({"test/nmse": score, "test/nmse_db": self._in_db(score)}, sync_dist=True)

    def predict_step(self, batch: Any, index: int) -> Estimate:
        posed = self._posed(batch, self._generator("test", index))
        estimate = self.network(posed.batch.A, posed.y, posed.noise_var)
        return mapped(estimate, lambda part: part.flatten(0, len(posed.batch.shape) - 1))

    @property
    def validates_in_part(self) -> bool:
        """Whether this is a sanity check on some of the problems, whose score means little."""
        return self.trainer.sanity_checking and math.isfinite(self.trainer.num_sanity_val_steps)

    def validation_nmse(self, name: str = "learned") -> float:
        return float(self.scores[name][-1].double().mean())

    def range_db(self, name: str = "learned") -> float | None:
        """The last validation's mean error in dB over the range, if there is one."""
        scores = self.range_scores.get(name)
        return sum(scores) / len(scores) if scores else None

    def validation_cost(self, name: str = "learned") -> float:
        """What the best checkpoint has least of: the error on what most of the steps draw."""
        range_db = self.range_db(name)
        if range_db is None or self.trainer.datamodule.range.share <= 0.5:  # type: ignore[attr-defined]
            return self.validation_nmse(name)
        return range_db

    def validation_figures(self) -> dict[str, float]:
        """The last validation's scores, and each d and e."""
        learned = self.validation_nmse()
        figures = {"validation/nmse": learned, "validation/nmse_db": self._in_db(learned)}
        if self.task is not None:
            figures[f"validation/{self.task.metric}"] = self.task_score
        if "baseline" in self.scores and (baseline := self.validation_nmse("baseline")):
            figures |= {
                "validation/baseline_nmse": baseline,
                "validation/ratio": learned / baseline,
            }
        for name, tag in (("learned", "range_db"), ("baseline", "baseline_range_db")):
            if (range_db := self.range_db(name)) is not None:
                figures[f"validation/{tag}"] = range_db
        if self.trainer.state.fn == "fit":
            for name, values in (("d", self.network.d), ("e", self.network.e)):
                figures |= {f"{name}/{k:02}": value for k, value in enumerate(values.tolist(), 1)}
        return figures

    def add_baseline(self, name: str, network: UnfoldedVAMP) -> None:
        self.rivals[name] = copy.deepcopy(network)  # or it might share a prior that is trained

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._note_matrix()
        network = {"format": stored.FORMAT, "network": describe_network(self.network)}
        checkpoint[stored.KEY] = self.record | network
        checkpoint["skipped_steps"] = self.skipped
        checkpoint["module_arguments"] = (
            asdict(self.settings) | asdict(self.noise) | {"seed": self.seed}
        )
        if callable(self.loss):
            checkpoint["own_loss"] = getattr(self.loss, "__name__", type(self.loss).__name__)
        else:
            checkpoint["module_arguments"]["loss"] = self.loss
        if self.trains_A and not isinstance(self.A, Tensor):
            checkpoint["trained_operator"] = type(self.A).__name__

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped = checkpoint["skipped_steps"]
        if not self.record["config"] and "e_bound" not in checkpoint.get("module_arguments", {}):
            self.settings = replace(self.settings, e_bound=None)  # as the run began, up to format 3
        # Callbacks would restore their old settings with their state, such as a patience.
        old, new = (
            record["config"].get("trainer", {}).get("callbacks")
            for record in (checkpoint[stored.KEY], self.record)
        )
        if old != new:
            states = checkpoint.get("callbacks", {})
            checkpoint["callbacks"] = {
                key: states[key] for key in ("Checkpoints", "Timer") if key in states
            }

    def _note_matrix(self) -> None:
        if self.sensing is not None and self.trains_A:
            self.network.trained_matrix = self.sensing.entries()

    @cached_property
    def _measuring(self) -> Measuring:
        return Measuring(getattr(self.trainer, "datamodule", None), self.sensing)

    def _generator(self, stream: str, index: int, rank: int = 0) -> torch.Generator:
        return step_generator((self.source or self.task or self).seed, stream, index, rank)

    def _posed(self, batch: Any, generator: torch.Generator) -> Posed:
        if not isinstance(batch, Varied):
            return self._measuring.posed(batch, self.noise, self.network, generator)
        posed = self._measuring.posed(batch.batch, Noise(), self.network, generator)
        return posed._replace(rho=batch.rho, floor=SOLVED)

    @staticmethod
    def _told(network: UnfoldedVAMP, posed: Posed) -> UnfoldedVAMP:
        """The network with the sparsity of a varied problem."""
        return network if posed.rho is None else network.with_prior(BernoulliGaussian(posed.rho))

    def _assumed_noise(self, posed: Posed) -> float | Tensor:
        """The network gets in turn the true noise, too large a one, and too small a one."""
        if self.settings.noise_error == 1:
            return posed.noise_var
        exponents = (torch.arange(posed.size).view(posed.batch.shape) + 1) % 3 - 1
        return posed.noise_var * self.settings.noise_error ** exponents.to(posed.y.real)

    def _loss(self, posed: Posed, generator: torch.Generator, step: int) -> Tensor:
        if self.loss is None and posed.x is None:
            raise InputError(
                f'The batch has no true x: put it under "x", or train with loss="{SPLITTING}".'
            )
        weights = self.settings.layer_weights(len(self.network.layers), step)
        split = Split(posed.batch, generator) if self.loss == SPLITTING else None
        with torch.random.fork_rng(devices=[]):  # so that a module's dropout resumes as it was
            torch.set_rng_state(generator.get_state())
            all_layers = any(weights) or callable(self.loss)
            batch = posed.batch if split is None else split.given
            network = self._told(self.network, posed)
            is_varied = posed.floor > 0
            schedule = clipped_schedule(network, *batch.y.shape[:2]) if is_varied else None
            estimate = _estimate(network, batch, self._assumed_noise(posed), all_layers, schedule)
            if callable(self.loss):
                return own_loss(self.loss, estimate, posed.as_dict())
        means = estimate.mean[None] if estimate.layer_means is None else estimate.layer_means
        if split is not None:
            with full_precision(means.device.type):
                errors = split.log_error(means)
        else:
            assert posed.x is not None
            is_synthetic = self.source is not None and not self.source.pools
            scored = scored_rows(
                means, estimate, posed.x, is_synthetic=is_synthetic, floor=posed.floor
            )
            errors = self.network.prior.training_loss(scored)
        return errors @ errors.new_tensor([*weights, 1][-len(errors) :])

    def _log_loss(self, stage: str, posed: Posed, generator: torch.Generator) -> None:
        if self.loss is not None or posed.x is None:
            loss = self._loss(posed, generator, self.settings.guided_steps)
            self.log(f"{stage}/loss", loss, batch_size=posed.size, sync_dist=True)

    def _nmse(self, means: Tensor, x: Tensor) -> Tensor:
        """For each of the layers in `means` and each signal."""
        return nmse(*scorable(means, x), None if self.source is None else self.source.top_s)

    def _in_db(self, score: float) -> float:
        """The mean of ‖x̂ − x‖² / ‖x‖². The paper's NMSE also divides by N."""
        return float(10 * torch.tensor(score * self.signal_length).log10())


def _estimate(
    network: UnfoldedVAMP,
    batch: Batch,
    noise_var: float | Tensor,
    all_layers: bool = False,
    schedule: Tensor | None = None,
) -> Estimate:
    """Through `forward`, so that hooks and subclasses see the training too."""
    options = {} if schedule is None else {"schedule": schedule}
    with in_training():
        return network(*batch.arguments(), noise_var, all_layers, **options)
