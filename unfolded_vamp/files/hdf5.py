"""HDF5 files: plain ones, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.files.variables import NOT_NUMBERS, Group, Variables


def hdf5_variables(path: Path, folder: str = "/") -> Variables:
    variables: Variables = {}
    with h5py.File(path) as file:
        group = file[folder]
        for name in group:
            # A link to another file would let a stranger's file read the user's.
            if name[0] == "#" or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                continue
            item = group.get(name)
            place = f"{folder}{name}"
            if isinstance(item, h5py.Group) and not _is_array(item):
                variables[name] = Group(partial(hdf5_variables, path, f"{place}/"))
            elif item is not None:
                variables[name] = partial(_read, path, place)
    return variables


def _is_array(group: h5py.Group) -> bool:
    by_octave = "OCTAVE_NEW_FORMAT" in group.attrs and isinstance(group.get("value"), h5py.Dataset)
    return by_octave or "MATLAB_sparse" in group.attrs


def _read(path: Path, place: str) -> Any:
    with path.open("rb") as raw:
        by_matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path) as file:
        item = file[place]
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item)
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            return _values(item["value"]).T
        kind = item.attrs.get("MATLAB_class")
        is_text = kind in (b"char", b"string", "char", "string")
        if not isinstance(item, h5py.Dataset) or is_text or item.attrs.get("MATLAB_empty"):
            raise InputError(f"it {NOT_NUMBERS}.")
        return _values(item).T if by_matlab or kind is not None else _values(item)


def _sparse(item: h5py.Group) -> Any:
    from scipy.sparse import csc_array

    shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
    check_entries("a side of the array", [max(shape)])
    if "data" not in item:
        return csc_array(shape)
    return csc_array(tuple(_values(item[part]) for part in ("data", "ir", "jc")), shape=shape)


def _values(dataset: h5py.Dataset) -> np.ndarray:
    paired = dataset.dtype.names == ("real", "imag")
    if dataset.dtype.kind not in "biufc" and not paired:
        raise InputError(f"it {NOT_NUMBERS}.")
    check_entries("the array", dataset.shape)
    hollow = dataset.size and not dataset.id.get_storage_size()
    if dataset.external or dataset.is_virtual or hollow:
        raise InputError(f"its header claims the shape {dataset.shape}, but no data follows.")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if paired else array
