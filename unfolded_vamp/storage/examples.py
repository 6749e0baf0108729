"""A user's example signals stay in the folder of their run, since checkpoints get shared.

A record holds only their digest, under "examples", and that also names their file.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.tensors import digest_of
from unfolded_vamp.storage.atomic import replacing

_DEPTH = 3  # of a checkpoint below the folder of its run, as under a callback's own dirpath


def without_examples(record: dict[str, Any]) -> dict[str, Any]:
    arrays = dict(record["arrays"])
    examples = arrays.pop("signals", None)
    return (
        record if examples is None else record | {"arrays": arrays, "examples": digest_of(examples)}
    )


def keep_examples(folder: Path, examples: Tensor) -> None:
    path = _file(folder, digest_of(examples))
    if not path.exists():
        with replacing(path) as file:
            np.save(file, examples.numpy())


def with_examples(record: dict[str, Any], checkpoint: Path) -> dict[str, Any]:
    """The record with its examples, if the checkpoint still lies in the folder of its run."""
    for folder in checkpoint.absolute().parents[:_DEPTH] if "examples" in record else ():
        try:
            examples = torch.from_numpy(np.load(_file(folder, record["examples"])))
        except (FileNotFoundError, ValueError, EOFError):
            continue
        if digest_of(examples) == record["examples"]:
            return record | {"arrays": record["arrays"] | {"signals": examples}}
    return record


def _file(folder: Path, digest: str) -> Path:
    return folder / f"examples_{digest}.npy"
