"""NumPy's files. Shapes are checked in the header before anything is allocated."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.files.variables import NOT_NUMBERS, NoNumbersError, Variables


def npy_variables(path: Path) -> Variables:
    def read() -> np.ndarray:
        with path.open("rb") as file:
            return _read_npy(file, path.stat().st_size)

    return {"": read}


def npz_variables(path: Path) -> Variables:
    def read(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return _read_npy(file, archive.getinfo(name).file_size)

    def read_sparse() -> Any:
        from scipy.sparse import load_npz

        check_entries("a side of the array", [read("shape.npy").max()])
        for name in names:
            if name != "format.npy":
                read(name)  # checks its header, which SciPy does not
        return load_npz(path)

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):  # from scipy.sparse.save_npz
        return {"": read_sparse}
    return {name.removesuffix(".npy").rpartition("/")[2]: partial(read, name) for name in names}


def _read_npy(file: IO[bytes], size: int) -> np.ndarray:
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise NoNumbersError(f"it {NOT_NUMBERS}; pickled objects are never loaded.")
    check_entries("the array", shape)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(
            f"its header claims the shape {shape}, but it is truncated. Copy it again."
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
