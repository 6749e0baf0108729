"""Read and write trained networks.

A record is a dict of plain values and tensors. In format 5 it holds:

    format    5
    network   the constructor's arguments, with the learned d and e (see description.py)
    config    the resolved configuration of the run
    range     the lowest and the highest value of each setting that training varied, if any
    command   the command line of the run
    start     the network before its training, in the checkpoints of a sparse problem
    arrays    the user's own "matrix" and "basis", if the run had any
    examples  the digest of the user's example signals, which stay in the run's folder

A .ckpt file is Lightning's checkpoint, with the record under the key "unfolded_vamp". A .json file
is the record alone, without arrays. `save_checkpoint` writes an empty config and command, and
nothing of Lightning's.

A change to the record raises FORMAT and adds a step to migrations/checkpoints.py, because files of
every released format must keep opening.
"""

import io
import json
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_choice, check_path
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import MAX_ENTRIES, raise_if_out_of_memory
from unfolded_vamp.core.tensors import digest_of
from unfolded_vamp.migrations.checkpoints import upgraded
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.stored_form import build_prior, with_trained_state
from unfolded_vamp.storage.atomic import replacing, write_bytes, write_json
from unfolded_vamp.storage.description import (
    build_likelihood,
    build_network,
    describe_network,
    restored_layers,
)

FORMAT = 5
KEY = "unfolded_vamp"
PRETRAINED = ("adaptive", "paper", "robust", "fast", "anytime", "images", "mimo", "detector")
_SHIPPED = Path(__file__).with_name("pretrained")
_PARTS = {"network": dict, "config": dict, "command": str}
_DEPTH = 3  # of a checkpoint below the folder of its run, as under a callback's own dirpath


def load_checkpoint(
    path: str | os.PathLike[str],
    prior: Prior | None = None,
    layers: Sequence[VAMPLayer] | None = None,
) -> UnfoldedVAMP:
    """The network in a run's best.ckpt, last.ckpt or network.json, on the CPU.

    Args:
        path: the file. Nothing else of its run is needed.
        prior: takes the place of the stored prior. If that was a module built from objects that no
            file can hold, a copy of `prior` gets its trained weights.
        layers: for a network with layers of your own, new ones of the same classes. Copies of them
            get the trained weights.

    Raises:
        InputError: if the file is missing, damaged, foreign or of a newer format, or if it needs
            `layers`.
    """
    if prior is not None:
        check_prior(prior)
    path = check_path(path)
    description = read_record(path)["network"]
    if prior is None:
        prior = stored_prior(description, path)
    elif description["prior"].get("fields", {}) is None:
        prior = with_trained_state(prior, description["prior"])
    if "likelihood" in description:
        build_likelihood(description["likelihood"])  # an unknown one is no damage
    try:
        layers = restored_layers(description, layers)
    except (KeyError, AttributeError) as error:
        raise _damaged(path) from error
    try:
        return build_network(description, prior, layers).eval()
    except (InputError, TypeError, KeyError) as error:
        raise _damaged(path) from error


def save_checkpoint(
    network: UnfoldedVAMP, path: str | os.PathLike[str], overwrite: bool = False
) -> None:
    """Store a network for `load_checkpoint`, `--model` and `ckpt=`. The write is atomic.

    Args:
        network: with its settings, its d and e, and its prior.
        path: a .json file is text. Any other is read by `torch.load(weights_only=True)`.
        overwrite: whether to replace even a file that this function did not write.
    """
    network = uncompiled(network)
    if not isinstance(network, UnfoldedVAMP):
        raise InputTypeError("network must be an UnfoldedVAMP: call save_checkpoint(net, path).")
    path = check_path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder: give a file, like {path / 'network.ckpt'}.")
    if path.exists() and not overwrite and not _holds_only_a_network(path):
        raise InputError(
            f"{path} exists, and holds more or other than a saved network: choose another name, "
            "or pass overwrite=True."
        )
    if not all(all_finite(weight) for weight in network.parameters()):
        raise InputError("The network has weights that are not finite: train it more gently.")
    record = {"format": FORMAT, "network": describe_network(network), "config": {}, "command": ""}
    if path.suffix.lower() == ".json":
        write_json(path, record)
    else:
        write_checkpoint(path, {KEY: record})


def stored_prior(description: dict[str, Any], path: Path) -> Prior:
    """The prior of the network that the file at `path` describes."""
    try:
        return build_prior(description["prior"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"The prior in {path} is damaged, or its class has changed ({error}): call "
            "load_checkpoint(path, prior=...)."
        ) from error


def load_pretrained(name: str = "adaptive") -> UnfoldedVAMP:
    """A network that ships with the package.

    Args:
        name: "adaptive" is for sparse signals on any matrix, and needs no prior. Four more have
            average variances, and suit only incoherent columns. "paper" is trained mostly on the
            paper's problem, and "robust" on a range around it. "fast" is the shallowest network
            within 1% of the Bayes limit there. "anytime" may be stopped after any of its 20 layers.
            "images" is for real, complex and colour images under any operator. "mimo" detects
            16-QAM symbols of unit power by its layers alone, and "detector" is the network of
            `MIMODetector`.
    """
    check_choice("The name of a pretrained network", name, PRETRAINED)
    network = load_checkpoint(_SHIPPED / f"{name}.json")
    network.finds_scale = type(network.prior) is BernoulliGaussian
    return network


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
    except Exception as error:  # and so does torch
        raise_if_out_of_memory(error, path)
        checkpoint = None
    record = _checked(checkpoint.get(KEY) if isinstance(checkpoint, dict) else None, path)
    return checkpoint | {KEY: record}


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch.save would turn a full disk into an obscure RuntimeError
    torch.save(checkpoint, buffer)
    write_bytes(path, buffer.getvalue())


def _checked(record: Any, path: Path) -> dict[str, Any]:
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError(f"{path} is not an unfolded-vamp checkpoint: use one that training wrote.")
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has checkpoint format {record['format']}, newer than format {FORMAT} of this "
            "version: upgrade unfolded-vamp."
        )
    if not all(isinstance(record.get(part), kind) for part, kind in _PARTS.items()):
        raise _damaged(path)
    if not {"layers", "prior", "d", "e", "trained_shape"} <= record["network"].keys():
        raise _damaged(path)
    if not isinstance(record["network"]["prior"], dict):
        raise _damaged(path)
    return {"arrays": {}} | upgraded(record)


def _holds_only_a_network(path: Path) -> bool:
    try:
        return not read_record(path)["command"]
    except InputError:
        return False


def _check_exists(path: Path) -> None:
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The checkpoint {path} {found}: give a file, like checkpoints/best.ckpt.")


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not a checkpoint: copy it again, or use another one."
    )


# A user's example signals stay in the folder of their run, since checkpoints get shared.
#
# A record holds only their digest, under "examples", and that also names their file.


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
