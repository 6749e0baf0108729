"""What defines a training run, beside the data and Lightning's own arguments."""

import math
from dataclasses import dataclass
from typing import Any

from unfolded_vamp.core.checks import check_count, check_number

# What differs for a prior that is a neural network, as in conf/recipe/denoiser.yaml.
MANY_WEIGHTS: dict[str, Any] = {
    "lr": 0.003,
    "weight_decay": 0.1,
    "decay_steps": 3000,
    "guided_steps": 0,
}
FINAL_RATE = 0.01  # of lr
_WARM_UP = 50  # steps


@dataclass(frozen=True)
class TrainingSettings:
    """The keys of `training.*`, which conf/train.yaml explains.

    The defaults here are those of `VAMPModule`, and suit a training on one problem.
    """

    lr: float = 0.1
    decay_steps: int = 1600
    matrices: int = 1
    signals: int | None = None
    validation_problems: int | None = None
    layer_weight: float = 0.0
    guided_steps: int = 400
    weight_decay: float = 0.0
    noise_error: float = 1.0
    matrix_lr: float = 0.03
    e_bound: float | None = 5.0

    def __post_init__(self) -> None:
        check_number("training.lr", self.lr, at_least=0)
        check_number("training.matrix_lr", self.matrix_lr, at_least=0)
        check_number("training.layer_weight", self.layer_weight, at_least=0)
        check_number("training.weight_decay", self.weight_decay, at_least=0)
        check_number("training.noise_error", self.noise_error, at_least=1)
        if self.e_bound is not None:
            check_number("training.e_bound", self.e_bound, at_least=1)
        check_count("training.guided_steps", self.guided_steps, at_least=0)
        for name in ("decay_steps", "matrices", "signals", "validation_problems"):
            if (value := getattr(self, name)) is not None or name in ("decay_steps", "matrices"):
                check_count(f"training.{name}", value, at_most=10**9)

    def rate_at(self, step: int) -> float:
        """The learning rate over lr. It ignores max_steps, so that a run can be extended."""
        cosine = (1 + math.cos(math.pi * min(1, step / self.decay_steps))) / 2
        return min(1, (step + 1) / _WARM_UP) * max(cosine, FINAL_RATE)

    def layer_weights(self, layers: int, step: int) -> list[float]:
        """The weight in the loss of each layer before the last, whose own weight is 1.

        At first, layers 7, 14, … count too, unless fewer than six follow. The network then learns
        to work in rounds, which is a better optimum than it finds unguided.
        """
        guides = range(7, layers - 5, 7) if step < self.guided_steps else ()
        return [self.layer_weight / (layers - 1) + (k in guides) for k in range(1, layers)]
