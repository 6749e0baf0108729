"""Random streams that follow from a seed and a place, so that any batch can be drawn again."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError

T = TypeVar("T")

MIN_EXAMPLES = 10
_HELD_OUT = 0.15  # of the user's example signals, for validation and again for the test

STREAMS = (
    "train",
    "validation",
    "test",
    "matrix",
    "sample",
    "step",
    "validation step",
    "test step",
    "train range",
    "validation range",
)


def step_generator(seed: int, stream: str, step: int, rank: int = 0) -> torch.Generator:
    """The generator for what a step draws beside its batch, such as noise or dropout."""
    return stream_generator(seed, "step" if stream == "train" else f"{stream} step", step, rank)


def stream_generator(seed: int, stream: str, index: int = 0, rank: int = 0) -> torch.Generator:
    """Torch's own seeding keeps 32 bits, so long runs would repeat batches across streams."""
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), index, rank))
    generator = torch.Generator().manual_seed(0)
    state = generator.get_state()
    # A 24-byte header, then the Mersenne Twister's 624 words, each held in 8 bytes.
    words = state[24 : 24 + 624 * 8].view(torch.int64)
    words.copy_(torch.from_numpy(sequence.generate_state(624).astype(np.int64)))
    return generator.set_state(state)


def uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


def log_uniform(low: float, high: float, generator: torch.Generator) -> float:
    return math.exp(uniform(math.log(low), math.log(high), generator))


def chance(share: float, generator: torch.Generator) -> bool:
    """True in this share of the draws."""
    return uniform(0, 1, generator) < share


def pick(options: Sequence[T], generator: torch.Generator) -> T:
    return options[int(torch.randint(len(options), (), generator=generator))]


def correlate_columns(A: Tensor, r: float) -> None:
    """Give columns i and j the correlation r^|i − j|."""
    columns = A.unbind(-1)
    for previous, column in zip(columns, columns[1:], strict=False):  # noqa: RUF007
        column.mul_(math.sqrt(1 - r * r)).add_(previous, alpha=r)


def split_examples(examples: Tensor, name: str, key: str) -> dict[str, Tensor]:
    """The rows that each stream gets. `name` says what they are, and `key` their setting."""
    examples = examples[examples.any(1)]
    if len(examples) < MIN_EXAMPLES:
        raise InputError(
            f"There are {len(examples)} non-zero {name}, and training, validation and "
            f"test need {MIN_EXAMPLES} in all. Give more, or leave {key} out."
        )
    # The split ignores the run's seed, so no later evaluation tests on training signals.
    examples = examples[torch.randperm(len(examples), generator=stream_generator(0, "train"))]
    held = max(2, round(_HELD_OUT * len(examples)))
    parts = examples.split([len(examples) - 2 * held, held, held])
    return dict(zip(STREAMS, parts, strict=False))
