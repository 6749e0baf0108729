"""The LightningModule: loss, optimiser and validation."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.dense import Dense
from unfolded_vamp.problems.scores import nmse
from unfolded_vamp.problems.source import Problems, ProblemSource
from unfolded_vamp.storage.checkpoint import KEY
from unfolded_vamp.storage.description import describe_network
from unfolded_vamp.training.optimizer import optimizer_for
from unfolded_vamp.training.recipe import TrainingSettings
from unfolded_vamp.training.validation import Validated, calibrate

_WARM_UP = 50  # steps
_KEPT_SIGNALS = 2048  # of a validation, which calibrate the variances to a few percent
_FINAL_LR = 0.01  # of training.lr


class VAMPTraining(LightningModule):
    """Train `network`, and validate it beside the fixed `baseline`.

    The loss is the logarithm of the mean NMSE, which gives gradients of one size at every noise
    level. It leaves out the top-s step, whose jumps the gradient cannot see.

    Args:
        record: what checkpoints store beside the network (see storage/checkpoint.py).

    Attributes:
        skipped: how many steps were dropped for a loss or gradient that was not finite.
        scores: the last validation's NMSE (layers, problems), under "learned" and "baseline".
        validated: the first signals of that validation, with their estimates.
    """

    def __init__(
        self,
        network: UnfoldedVAMP,
        baseline: UnfoldedVAMP,
        source: ProblemSource,
        settings: TrainingSettings,
        record: dict[str, Any],
    ) -> None:
        super().__init__()
        self.network = network
        self.source = source
        self.settings = settings
        self.record = record
        baseline = copy.deepcopy(baseline)  # or it would share a prior that is being trained
        self.networks = {"learned": network, "baseline": baseline}  # keeps the baseline untrained
        self.skipped = 0
        self.scores: dict[str, Tensor] = {}
        self._parts: dict[str, list[Tensor]] = {}
        self.validated: Validated | None = None
        self._seen: list[Validated] = []
        self._fixed: Dense | None = None

    def on_fit_start(self) -> None:
        like = next(self.network.parameters())
        baseline = self.networks["baseline"]
        baseline.prior = baseline.prior.working_copy(like.dtype, like.device)

    def configure_optimizers(self) -> Any:
        # The decay ignores max_steps, so a run that is extended retraces one that was not cut.
        def factor(step: int) -> float:
            cosine = (1 + math.cos(math.pi * min(1, step / self.settings.decay_steps))) / 2
            return min(1, (step + 1) / _WARM_UP) * max(cosine, _FINAL_LR)

        optimizer = optimizer_for(self.network, self.settings.lr, self.settings.weight_decay)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def training_step(self, problems: Problems) -> Tensor:
        weights = self.settings.layer_weights(len(self.network.layers), self.global_step)
        generator = self.source.generator(self.global_step, self.global_rank)
        noise_var = self._assumed_noise(problems)
        with torch.random.fork_rng(devices=[]):  # so that a module's dropout resumes as it was
            torch.set_rng_state(generator.get_state())
            estimate = self.network.run(self._batch(problems), noise_var, any(weights))
        loss = self._log_error(estimate.mean, problems.x)
        if estimate.layer_means is not None:
            earlier = self._log_error(estimate.layer_means[:-1], problems.x)
            loss = loss + earlier @ earlier.new_tensor(weights)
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
        self._parts = {name: [] for name in self.networks if name not in self.scores}
        self._parts["learned"] = []
        self._seen = []

    def validation_step(self, problems: Problems) -> None:
        batch = self._batch(problems)
        noise_var = self._assumed_noise(problems)
        for name, parts in self._parts.items():
            estimate = self.networks[name].run(batch, noise_var, True)
            assert estimate.layer_means is not None
            parts.append(nmse(estimate.layer_means, problems.x, self.source.top_s).flatten(1).cpu())
            if name == "learned" and sum(len(each.x) for each in self._seen) < _KEPT_SIGNALS:
                seen = (problems.y, problems.x, estimate.mean, estimate.variance)
                self._seen.append(Validated(*(part.flatten(0, 1).cpu() for part in seen)))

    def on_validation_epoch_end(self) -> None:
        self.scores |= {name: torch.cat(parts, 1) for name, parts in self._parts.items()}
        self.validated = Validated(*map(torch.cat, zip(*self._seen, strict=True)))
        self.network.calibration = calibrate(self.network, self.source, self.validated)

    def validation_nmse(self, name: str = "learned") -> float:
        return float(self.scores[name][-1].double().mean())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.record | {"network": describe_network(self.network)}
        checkpoint["skipped_steps"] = self.skipped

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped = checkpoint["skipped_steps"]

    def _batch(self, problems: Problems) -> Batch:
        if self.source.matrix is None:
            return Batch(Dense(problems.A, constant=True), problems.y)
        with torch.inference_mode(False):  # it outlives the validation that first needs it
            self._fixed = self._fixed or Dense(problems.A.clone(), constant=True)
        return Batch(self._fixed, problems.y)

    def _assumed_noise(self, problems: Problems) -> float | Tensor:
        """The signals are told in turn the true noise, too large a one, and too small a one."""
        if self.settings.noise_error == 1:
            return problems.noise_var
        exponents = (torch.arange(problems.size).view(problems.y.shape[:2]) + 1) % 3 - 1
        return problems.noise_var * self.settings.noise_error ** exponents.to(problems.y.real)

    def _log_error(self, estimates: Tensor, x: Tensor) -> Tensor:
        tiny = torch.finfo(x.dtype).tiny
        relative = (nmse(estimates, x, None).mean((-2, -1)) + tiny).log()
        if not self.source.pools:
            return relative
        # Real signals differ in size, and the relative error alone would care only for the faint.
        total = power(estimates - x).mean((-3, -2, -1)) / power(x).sum(-1).mean()
        return (relative + (total + tiny).log()) / 2
