"""Read and write trained networks.

A record is a dict of plain values and tensors. In format 1 it holds:

    format    1
    network   the constructor's arguments, with the learned d and e (see description.py)
    config    the resolved configuration of the run
    command   the command line of the run
    arrays    the user's own "matrix" and "signals", if the run had any

A .ckpt file is Lightning's checkpoint, with the record under the key "unfolded_vamp". A .json file
is the record alone, without arrays. A change to the record raises FORMAT and adds a migration to
`_checked`, because files of every released format must keep opening.
"""

import io
import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfolded_vamp.network.checks import check_choice
from unfolded_vamp.network.limits import MAX_ENTRIES
from unfolded_vamp.network.priors import Prior
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.storage.atomic import write_bytes
from unfolded_vamp.storage.description import build_network

FORMAT = 1
KEY = "unfolded_vamp"
PRETRAINED = ("paper", "fast")
_SHIPPED = Path(__file__).with_name("pretrained")
_PARTS = {"network": dict, "config": dict, "command": str}


def load_checkpoint(path: str | os.PathLike[str], prior: Prior | None = None) -> UnfoldedVAMP:
    """The network in a run's best.ckpt, last.ckpt or network.json, on the CPU.

    Args:
        path: the file. Nothing else of its run is needed.
        prior: takes the place of the stored prior.

    Raises:
        ValueError: if the file is missing, damaged, foreign or of a newer format.
    """
    record = read_record(Path(path).expanduser())
    try:
        return build_network(record["network"], prior)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}): use another checkpoint.") from None


def load_pretrained(name: str = "paper") -> UnfoldedVAMP:
    """A network trained on the paper's experiment.

    Args:
        name: "paper" for the paper's 20 layers with learned d and e, or "fast" for the shallowest
            equalised network within 1% of the Bayes limit.
    """
    check_choice("The name of a pretrained network", name, PRETRAINED)
    return load_checkpoint(_SHIPPED / f"{name}.json")


def locate(name: str) -> Path:
    """The file that a user means by a path, or by the name of a pretrained network."""
    path = Path(name).expanduser()
    return _SHIPPED / f"{name}.json" if name in PRETRAINED and not path.is_file() else path


def read_record(path: Path) -> dict[str, Any]:
    if path.suffix.lower() != ".json":
        return read_checkpoint(path)[KEY]
    _check_exists(path)
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        raise _damaged(path) from None
    return _checked(record, path)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """All of a .ckpt file, with its record checked."""
    _check_exists(path)
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            too_large = sum(item.file_size for item in archive.infolist()) > 32 * MAX_ENTRIES
            if too_large or archive.testzip():
                raise zipfile.BadZipFile
    except Exception:  # zipfile raises many kinds, depending on the damaged byte
        raise _damaged(path) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # and so does torch
        checkpoint = None
    _checked(checkpoint.get(KEY) if isinstance(checkpoint, dict) else None, path)
    return checkpoint


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch.save would turn a full disk into an obscure RuntimeError
    torch.save(checkpoint, buffer)
    write_bytes(path, buffer.getvalue())


def _checked(record: Any, path: Path) -> dict[str, Any]:
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise ValueError(f"{path} is not an unfolded-vamp checkpoint: use one that training wrote.")
    if record["format"] > FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {record['format']}, newer than format {FORMAT} of this "
            "version: upgrade unfolded-vamp."
        )
    if not all(isinstance(record.get(part), kind) for part, kind in _PARTS.items()):
        raise _damaged(path)
    if not {"layers", "prior", "d", "e", "trained_shape"} <= record["network"].keys():
        raise _damaged(path)
    record.setdefault("arrays", {})
    return record


def _check_exists(path: Path) -> None:
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise ValueError(f"The checkpoint {path} {found}: give a file, like checkpoints/best.ckpt.")


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a checkpoint: copy it again, or use another one."
    )
