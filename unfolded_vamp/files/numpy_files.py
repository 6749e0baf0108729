"""NumPy and MATLAB files. Shapes are checked in the header before anything is allocated."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries

Variables = dict[str, Callable[[], Any]]  # each is read only when it is called
_NOT_NUMBERS = "is not an array of numbers. Save it as a plain numeric array"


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
    return {name.removesuffix(".npy"): partial(read, name) for name in names}


def mat_variables(path: Path) -> Variables:
    import h5py
    from scipy.io import loadmat, whosmat

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind in ("cell", "struct", "char", "object", "function", "opaque"):
            raise InputError(f"this {kind} {_NOT_NUMBERS}.")
        check_entries("the array", [max(shape)] if kind == "sparse" else shape)
        return loadmat(path, variable_names=[name])[name]

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return {name: partial(_read_v73, path, name) for name in file if name[0] != "#"}
    return {name: partial(read, name, shape, kind) for name, shape, kind in whosmat(path)}


def _read_npy(file: IO[bytes], size: int) -> np.ndarray:
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise InputError(f"it {_NOT_NUMBERS}; pickled objects are never loaded.")
    check_entries("the array", shape)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(
            f"its header claims the shape {shape}, but it is truncated. Copy it again."
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_v73(path: Path, name: str) -> Any:
    """MATLAB's HDF5 form has its axes reversed, and complex numbers as (real, imag) records."""
    import h5py
    from scipy.sparse import csc_array

    def values(dataset: Any) -> np.ndarray:
        check_entries("the array", dataset.shape[::-1])
        if (
            dataset.external
            or dataset.is_virtual
            or (dataset.size and not dataset.id.get_storage_size())
        ):
            raise InputError(
                f"its header claims the shape {dataset.shape[::-1]}, but no data follows."
            )
        array = dataset[()]
        return (
            array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
        )

    with h5py.File(path) as file:
        item = file[name]
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            check_entries("a side of the array", [max(shape)])
            if "data" not in item:
                return csc_array(shape)
            return csc_array(
                tuple(values(item[part]) for part in ("data", "ir", "jc")), shape=shape
            )
        is_text = item.attrs.get("MATLAB_class") in (b"char", b"string", "char", "string")
        if not isinstance(item, h5py.Dataset) or is_text or item.attrs.get("MATLAB_empty"):
            raise InputError(f"it {_NOT_NUMBERS}.")
        return values(item).T
