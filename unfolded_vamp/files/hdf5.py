"""HDF5 files: plain ones, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.files.variables import NOT_NUMBERS, Group, NoNumbersError, Noted, Variables

_ELSEWHERE = "its data lies in another file, which is never followed. Name that file itself."
_MOST_LINKS = 16  # in a row, as in HDF5 itself
_UNWRITTEN = 9.9e36  # NetCDF's default for a float that was never written is just above this


def hdf5_variables(path: Path, folder: str = "/") -> Variables:
    variables: Variables = {}
    with _opened(path) as file:
        group = file[folder]
        for name in (name for name in group if name[0] != "#"):
            place = f"{folder}{name}"
            item = None if _leaves_file(file, place) else group.get(name)
            if isinstance(item, h5py.Group) and not _is_array(item):
                variables[name] = Group(partial(hdf5_variables, path, f"{place}/"))
            else:
                variables[name] = partial(_read, path, place)
    return variables


def hdf5_text(path: Path, name: str) -> str:
    """A string at the top of the file, or "" if it has none of that name."""
    if not h5py.is_hdf5(path):
        return ""
    with _opened(path) as file:
        item = None if _leaves_file(file, f"/{name}") else file.get(name)
        is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if item is None or not is_own or item.shape != () or item.dtype.kind not in "OS":
            return ""
        return bytes(item[()]).decode(errors="replace")


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path)
    except OSError as error:
        if isinstance(error, BlockingIOError) or re.search("lock|already open", str(error)):
            raise InputError("another program has it open for writing. Close it there.") from None
        raise


def _leaves_file(file: h5py.File, place: str) -> bool:
    """Whether its links lead to another file, by which a stranger's could read the user's."""
    group, steps, followed = file["/"], place.split("/"), 0
    while steps and isinstance(group, h5py.Group) and followed <= _MOST_LINKS:
        if (name := steps.pop(0)) in ("", "."):
            continue
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            group = file["/"] if link.path.startswith("/") else group
            steps[:0] = link.path.split("/")
            followed += 1
        elif isinstance(link, h5py.HardLink):
            group = group[name]
        else:
            return link is not None
    return followed > _MOST_LINKS


def _member(group: h5py.Group, name: str) -> Any:
    if _leaves_file(group.file, f"{group.name}/{name}"):
        raise InputError(_ELSEWHERE)
    return group[name]


def _is_array(group: h5py.Group) -> bool:
    if "OCTAVE_NEW_FORMAT" not in group.attrs:
        return "MATLAB_sparse" in group.attrs
    leaves = _leaves_file(group.file, f"{group.name}/value")
    return leaves or isinstance(group.get("value"), h5py.Dataset)


def _read(path: Path, place: str) -> Any:
    with path.open("rb") as raw:
        by_matlab = raw.read(6) == b"MATLAB"
    with _opened(path) as file:
        item = _member(file, place)
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item)
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            return _values(_member(item, "value")).T
        kind = item.attrs.get("MATLAB_class")
        is_text = kind in (b"char", b"string", "char", "string")
        if not isinstance(item, h5py.Dataset) or is_text or item.attrs.get("MATLAB_empty"):
            raise NoNumbersError(f"it {NOT_NUMBERS}.")
        return _values(item).T if by_matlab or kind is not None else _unpacked(item)


def _unpacked(dataset: h5py.Dataset) -> Noted:
    """By the CF conventions of NetCDF: markers become gaps, and then come the scale and offset."""
    values = _values(dataset)
    keys = {key.lower().replace("_", ""): key for key in dataset.attrs}  # as ScaleFactor

    def found(key: str, *default: Any) -> Any:
        key = keys.get(key.replace("_", ""), "")
        return np.ravel(dataset.attrs[key]) if key else default

    gaps = np.isin(values, [*found("fill_value"), *found("missing_value"), *_unwritten(dataset)])
    stored = values.dtype
    if "true" in str(found("unsigned")).lower() and stored.kind == "i":
        values = values.view(stored.str.replace("i", "u"))
    applied = [key for key in ("scale_factor", "add_offset") if len(found(key))]
    packed = values
    if applied:
        values = values * float(found("scale_factor", 1)[0]) + float(found("add_offset", 0)[0])
    lower = [*found("valid_min"), *found("valid_range")[:1]]
    upper = [*found("valid_max"), *found("valid_range")[1:]]
    for given, outside in ((lower, np.less), (upper, np.greater)):
        bound = given[0] if given else None
        if isinstance(bound, np.integer | np.floating):
            # It should be a packed value, but some programs give an unpacked one.
            is_packed = (bound.dtype.kind == "f") == (stored.kind == "f")
            bound = bound.view(packed.dtype) if bound.dtype == stored else bound
            gaps |= outside((packed if is_packed else values).real, bound)
    notes = [f"applied its {' and '.join(applied)}"] * bool(applied)
    return Noted(np.where(gaps, np.nan, values) if gaps.any() else values, notes)


def _unwritten(dataset: h5py.Dataset) -> list[Any]:
    """What NetCDF leaves where nothing was written: an end of the type's range, unless a byte."""
    fill, dtype = dataset.fillvalue, dataset.dtype
    if dtype.kind in "iu" and dtype.itemsize > 1:
        return [fill] if abs(int(fill)) >= np.iinfo(dtype).max - 1 else []
    return [fill] if dtype.kind == "f" and fill > _UNWRITTEN else []


def _sparse(item: h5py.Group) -> Any:
    from scipy.sparse import csc_array

    shape = (int(item.attrs["MATLAB_sparse"]), len(_values(_member(item, "jc"))) - 1)
    check_entries("a side of the array", [max(shape)])
    if "data" not in list(item):
        return csc_array(shape)
    parts = [_values(_member(item, part)) for part in ("data", "ir", "jc")]
    return csc_array(tuple(parts), shape=shape)


def _values(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.external or dataset.is_virtual:  # before its shape, which may be asked of the others
        raise InputError(_ELSEWHERE)
    paired = dataset.dtype.names == ("real", "imag")
    if dataset.dtype.kind not in "biufc" and not paired:
        raise NoNumbersError(f"it {NOT_NUMBERS}.")
    check_entries("the array", dataset.shape)
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError(f"its header claims the shape {dataset.shape}, but no data follows.")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if paired else array
