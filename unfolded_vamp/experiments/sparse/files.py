"""From the keys of `data.*` to sparse problems, with the user's matrix and signals from files."""

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_choice, check_count, settings_from
from unfolded_vamp.core.conversion import single_precision
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.sparse.settings import DEFAULT_DENSITY, DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.task import TaskRequest
from unfolded_vamp.files.arrays import MATRIX_NAMES, ArrayFile, orient
from unfolded_vamp.network.inputs import check_basis

DIGITS = "scikit-learn:digits"  # in place of a file of signals


def requested_source(request: TaskRequest) -> ProblemSource:
    """The arrays in a checkpoint stand in for their files."""
    stored = request.record.get("arrays", {})
    data = request.data()
    given = {key: data.pop(key) for key in ("matrix", "signals", "basis")}
    signals_in = data.pop("signals_in")
    check_choice("data.signals_in", signals_in, (None, "rows", "columns"))
    if given["matrix"] == "" or (
        given["signals"] not in (None, "", DIGITS) and not given["matrix"]
    ):
        raise InputError("Give the file with your matrix: data=file data.matrix=A.npy.")
    arrays = {key: stored[key] for key in stored if given[key] and not request.sets(f"data.{key}")}
    if given["signals"] == DIGITS and "signals" not in arrays:
        arrays["signals"] = _digits()
    was_left_behind = "examples" in request.record and not request.sets("data.signals")
    if given["signals"] and "signals" not in arrays and was_left_behind:
        raise InputError(
            "A checkpoint holds no example signals, and this one is not in the folder of its run: "
            f"give their file as data.signals, which was {given['signals']}."
        )
    if given["matrix"] and "matrix" not in arrays:
        arrays["matrix"] = single_precision(
            ArrayFile(str(given["matrix"])).read(MATRIX_NAMES), "data.matrix"
        )
    if "matrix" in arrays:
        if arrays["matrix"].dim() != 2:
            raise InputError(
                f"data.matrix has the shape {tuple(arrays['matrix'].shape)}: give a matrix."
            )
        for key, side in zip("MN", arrays["matrix"].shape, strict=True):
            if f"data.{key}" in request.typed and data[key] != side:
                raise InputError(
                    f"data.{key}={data[key]} does not fit the matrix, where it is {side}."
                )
            request.config["data"][key] = data[key] = side
    if given["signals"] and "signals" not in arrays:
        examples = ArrayFile(str(given["signals"])).read(("x", "signals"), data["N"])
        examples = orient(
            examples, data["N"], "data.signals", signals_in, "data.signals_in="
        ).signals
        _check_groups(examples.shape, data["snapshots"])
        arrays["signals"] = single_precision(examples.reshape(-1, data["N"]), "data.signals")
    shape = (data["M"], data["N"])
    if "signals" in arrays:
        if arrays["signals"].shape[1] != data["N"]:
            raise InputError(
                f"The stored example signals of the shape {tuple(arrays['signals'].shape)} do not "
                f"fit a matrix of the shape {shape}: give data.signals too."
            )
        _check_groups(arrays["signals"].shape, data["snapshots"])
    if given["basis"] and "basis" not in arrays:
        basis = ArrayFile(str(given["basis"])).read(("basis", "D"), data["N"])
        arrays["basis"] = single_precision(basis, "data.basis")
    if "basis" in arrays:
        check_basis(arrays["basis"], shape, "data.basis")
    if data["s"] is None:
        data["s"] = max(1, round(DEFAULT_DENSITY * data["N"]))
    settings = settings_from(DataSettings, "data", request.instantiated(data))
    own = [arrays.get(key) for key in given]
    return ProblemSource(settings, request.config["seed"], *own)


def _check_groups(shape: tuple[int, ...], snapshots: int) -> None:
    L = check_count("data.snapshots", snapshots)
    if L > 1 and (shape[1] != L if len(shape) == 3 else len(shape) == 1 or shape[0] % L):
        raise InputError(
            f"data.signals has the shape {tuple(shape)}, and data.snapshots={L} needs the shape "
            f"(groups, {L}, {shape[-1]}), or the {L} signals of each group in a row."
        )


def _digits() -> Tensor:
    from sklearn.datasets import load_digits

    return torch.from_numpy(load_digits().data).float()
