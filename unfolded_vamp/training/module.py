"""The LightningModule: loss, optimiser and validation."""

import copy
import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_vamp.core.checks import check_keys
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import full_precision, power
from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import Estimate, UnfoldedVAMP
from unfolded_vamp.problems.scores import nmse
from unfolded_vamp.problems.source import Problems, ProblemSource
from unfolded_vamp.storage import checkpoint as stored
from unfolded_vamp.storage.description import describe_network
from unfolded_vamp.training.data import signals_in, source_for
from unfolded_vamp.training.optimizer import has_many_weights, optimizer_for, set_rates
from unfolded_vamp.training.recipe import MANY_WEIGHTS, TrainingSettings
from unfolded_vamp.training.validation import Validated, calibrate

_KEPT_SIGNALS = 2048  # of a validation, which calibrate the variances to a few percent
_DEFAULT_CLIP = 0.1  # as in conf/trainer/default.yaml: one diverged signal must not steer a step


class VAMPModule(LightningModule):
    """Train `network` on a ProblemDataModule, or on a DataLoader of signals.

    The loss is the logarithm of the mean NMSE, which gives gradients of one size at every noise
    level. It leaves out the top-s step, whose jumps the gradient cannot see. The module logs
    "train/loss", "validation/nmse" and "test/nmse". `predict` gives an Estimate per batch.

    Args:
        network: which is trained in place.
        A: for a DataLoader of signals, the matrix that measures them.
        snr_db: the noise of those measurements, per batch. Or else give `noise_var`.
        seed: decides that noise.
        settings: any of lr, decay_steps, weight_decay, layer_weight, guided_steps and noise_error,
            as in `training.*`. The defaults suit the network's size.

    Attributes:
        skipped: how many steps were dropped for a loss or gradient that was not finite.
        scores: the last validation's NMSE (layers, problems), for "learned" and each rival.
        validated: the first signals of that validation, with their estimates.
        rivals: untrained networks that the next validation scores too, once.
        record: what checkpoints store beside the network (see storage/checkpoint.py).
    """

    def __init__(
        self,
        network: UnfoldedVAMP,
        A: Any = None,
        *,
        snr_db: float | None = None,
        noise_var: float | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not isinstance(network, UnfoldedVAMP):
            raise InputTypeError("network must be an UnfoldedVAMP.")
        check_keys("", settings, [field.name for field in fields(TrainingSettings)])
        self.network = network
        self.settings = TrainingSettings(
            **(MANY_WEIGHTS if has_many_weights(network) else {}) | settings
        )
        noise: dict[str, Any] = {"snr_db": snr_db, "noise_var": noise_var}
        self.given = {"seed": seed} | {
            key: value for key, value in noise.items() if value is not None
        }
        noise = {key: value for key, value in noise.items() if value is not None}
        self._own_source = (
            None
            if A is None
            else source_for(A, None, seed, noise | {"likelihood": network.likelihood})
        )
        self.record: dict[str, Any] = {"config": {}, "command": "VAMPModule", "arrays": {}}
        if self._own_source is not None:
            self.record["arrays"] = {"matrix": self._own_source.own_matrix}
        self.rivals: dict[str, UnfoldedVAMP] = {}
        self.skipped = 0
        self.scores: dict[str, Tensor] = {}
        self.validated: Validated | None = None
        self._parts: dict[str, list[Tensor]] = {}
        self._seen: list[Validated] = []
        self._fixed: DenseMatrix | None = None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **changes: Any
    ) -> Self:
        """From any checkpoint of this package. `changes` are arguments of the constructor.

        `prior` and `layers` go to `load_checkpoint`.
        """
        path = Path(checkpoint_path).expanduser()
        whole = {} if path.suffix == ".json" else stored.read_checkpoint(path)
        arguments = whole.get("module_arguments", {})
        if "matrix" in (arrays := stored.read_record(path)["arrays"]):
            arguments["A"] = arrays["matrix"]
        if changes.keys() & {"snr_db", "noise_var"}:
            arguments |= {"snr_db": None, "noise_var": None}
        changes.pop("weights_only", None)  # it always is
        parts = {name: changes.pop(name, None) for name in ("prior", "layers")}
        network = changes.pop("network", None) or stored.load_checkpoint(path, **parts).train()
        module = cls(network, **arguments | changes)
        if "state_dict" in whole:
            module.load_state_dict(whole["state_dict"])
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @property
    def source(self) -> ProblemSource:
        source = getattr(getattr(self.trainer, "datamodule", None), "source", self._own_source)
        if source is None:
            raise InputError(
                "Signals need a matrix to measure them: use VAMPModule(net, A=A, snr_db=40), or "
                "pass a ProblemDataModule to the Trainer."
            )
        return source

    def forward(self, A: Any, y: Tensor, noise_var: float | Tensor) -> Estimate:
        return self.network(A, y, noise_var)

    def setup(self, stage: str) -> None:
        self._fixed = None
        if self.network.likelihood != self.source.data.likelihood:
            raise InputError(
                f"The network has the likelihood {self.network.likelihood}, and the data "
                f"{self.source.data.likelihood}: give both the same likelihood=."
            )
        if stage == "fit":
            self.network.train()  # a loaded one comes ready for inference
            self.network.calibration = None
            if (matrix := self.source.own_matrix) is not None:
                self.network.trained_shape = (len(matrix), matrix.shape[1])

    def configure_optimizers(self) -> Any:
        optimizer = optimizer_for(self.network, self.settings.lr, self.settings.weight_decay)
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
        weights = self.settings.layer_weights(len(self.network.layers), self.global_step)
        generator = self.source.generator(self.global_step, self.global_rank)
        problems = self._problems(batch, generator)
        with torch.random.fork_rng(devices=[]):  # so that a module's dropout resumes as it was
            torch.set_rng_state(generator.get_state())
            estimate = self._run(self.network, problems, any(weights))
        real = bool(self.source.pools) or not isinstance(batch, Problems)
        loss = _log_error(estimate.mean, problems.x, real)
        if estimate.layer_means is not None:
            earlier = _log_error(estimate.layer_means[:-1], problems.x, real)
            loss = loss + (earlier * earlier.new_tensor(weights)).sum()
        if not loss.isfinite():  # makes every rank drop this step
            return torch.stack([weight.sum() for weight in self.parameters()]).sum() * math.nan
        self.log("train/loss", loss, prog_bar=True, batch_size=problems.size)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [part.grad.flatten() for part in self.parameters() if part.grad is not None]
        norm = float(torch.cat(gradients).norm())
        if math.isfinite(norm):
            self.log("train/gradient_norm", norm)
        else:
            self.skipped += 1
            optimizer.zero_grad(set_to_none=True)  # leaves weights and moments as they are
        self.log("train/skipped_steps", float(self.skipped))

    def on_validation_epoch_start(self) -> None:
        self._parts = {name: [] for name in ("learned", *self.rivals)}
        self._seen = []

    def validation_step(self, batch: Any, index: int) -> None:
        problems = self._problems(batch, self.source.generator(index, 0, "validation"))
        for name, parts in self._parts.items():
            network = self.network if name == "learned" else self.rivals[name].on(problems.y)
            estimate = self._run(network, problems, all_layers=True)
            assert estimate.layer_means is not None
            parts.append(nmse(estimate.layer_means, problems.x, self.source.top_s).flatten(1).cpu())
            if name == "learned" and sum(len(each.x) for each in self._seen) < _KEPT_SIGNALS:
                seen = (problems.y, problems.x, estimate.mean, estimate.variance)
                self._seen.append(Validated(*(part.flatten(0, 1).cpu() for part in seen)))
                self._noise_var = problems.noise_var
                self._from_loader = not isinstance(batch, Problems)

    def on_validation_epoch_end(self) -> None:
        self.scores.pop("kept", None)
        self.scores |= {name: torch.cat(parts, 1) for name, parts in self._parts.items()}
        self.validated = Validated(*map(torch.cat, zip(*self._seen, strict=True)))
        if self.validates_in_part:
            return
        self.rivals = {}
        if self.trainer.state.fn == "fit":
            with full_precision("cpu"):
                self.network.calibration = calibrate(
                    self.network, self.source, self.validated, self._noise_var, self._from_loader
                )
            self.log("step", float(self.global_step))  # or loggers would count from the step before
        for name, value in self.validation_figures().items():
            self.log(name, value, prog_bar=name == "validation/nmse", sync_dist=self._from_loader)

    def test_step(self, batch: Any, index: int) -> None:
        problems = self._problems(batch, self.source.generator(index, 0, "test"))
        estimate = self.network.run(self._batch(problems), problems.noise_var)
        score = nmse(estimate.mean, problems.x, self.source.top_s).mean()
        self.log("test/nmse", score, batch_size=problems.size, sync_dist=True)

    def predict_step(self, batch: Any, index: int) -> Estimate:
        problems = self._problems(batch, self.source.generator(index, 0, "test"))
        mean, variance, support, _ = self.network(problems.A, problems.y, problems.noise_var)
        return Estimate(mean.flatten(0, 1), variance.flatten(0, 1), support.flatten(0, 1))

    @property
    def validates_in_part(self) -> bool:
        """Whether this is a sanity check on some of the problems, whose score means little."""
        return self.trainer.sanity_checking and math.isfinite(self.trainer.num_sanity_val_steps)

    def validation_nmse(self, name: str = "learned") -> float:
        return float(self.scores[name][-1].double().mean())

    def validation_figures(self) -> dict[str, float]:
        """The last validation's scores, and each d and e."""
        learned = self.validation_nmse()
        figures = {"validation/nmse": learned}
        if "baseline" in self.scores and (baseline := self.validation_nmse("baseline")):
            figures |= {
                "validation/baseline_nmse": baseline,
                "validation/ratio": learned / baseline,
            }
        if self.trainer.state.fn == "fit":
            for name, values in (("d", self.network.d), ("e", self.network.e)):
                figures |= {f"{name}/{k:02}": value for k, value in enumerate(values.tolist(), 1)}
        return figures

    def add_rival(self, name: str, network: UnfoldedVAMP) -> None:
        self.rivals[name] = copy.deepcopy(network)  # or it might share a prior that is trained

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        network = {"format": stored.FORMAT, "network": describe_network(self.network)}
        checkpoint[stored.KEY] = self.record | network
        checkpoint["skipped_steps"] = self.skipped
        checkpoint["module_arguments"] = asdict(self.settings) | self.given

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped = checkpoint["skipped_steps"]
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

    def _problems(self, batch: Any, generator: torch.Generator) -> Problems:
        return (
            batch
            if isinstance(batch, Problems)
            else self.source.posed(signals_in(batch), generator)
        )

    def _run(self, network: UnfoldedVAMP, problems: Problems, all_layers: bool) -> Estimate:
        """The signals are told in turn the true noise, too large a one, and too small a one."""
        noise_var: float | Tensor = problems.noise_var
        if self.settings.noise_error != 1:
            exponents = (torch.arange(problems.size).view(problems.y.shape[:2]) + 1) % 3 - 1
            noise_var = noise_var * self.settings.noise_error ** exponents.to(problems.y.real)
        return network.run(self._batch(problems), noise_var, all_layers)

    def _batch(self, problems: Problems) -> Batch:
        """One decomposition serves all networks of a step, or all steps on a fixed matrix."""
        if self._fixed is None or not (
            self.source.matrix is not None or self._fixed.entries.equal(problems.A)
        ):
            with torch.inference_mode(False):  # it outlives the validation that first needs it
                self._fixed = DenseMatrix(problems.A.clone(), constant=True)
        return Batch(self._fixed, problems.y, self.network.prior.is_complex)


def _log_error(estimates: Tensor, x: Tensor, real: bool) -> Tensor:
    tiny = torch.finfo(x.dtype).tiny
    relative = (nmse(estimates, x, None).mean((-2, -1)) + tiny).log()
    if not real:
        return relative
    # Real signals differ in size, and the relative error alone would care only for the faint.
    total = power(estimates - x).mean((-3, -2, -1)) / power(x).sum(-1).mean()
    return (relative + (total + tiny).log()) / 2
