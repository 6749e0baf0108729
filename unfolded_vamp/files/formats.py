"""Tell a file's format by its content, unpack it, and hand it to its reader."""

import bz2
import gzip
import lzma
import pickle
import re
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import NamedTemporaryFile
from typing import Any

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_ENTRIES, MAX_TEXT_BYTES, check_entries
from unfolded_vamp.files.bart import is_bart, read_bart
from unfolded_vamp.files.excel import excel_variables
from unfolded_vamp.files.matlab import mat_variables, octave_variables
from unfolded_vamp.files.numpy_files import npy_variables, npz_variables
from unfolded_vamp.files.text import read_text
from unfolded_vamp.files.variables import NOT_NUMBERS, Group, NoNumbersError, Variables

_MAX_BYTES = 16 * MAX_ENTRIES + 2**20  # one complex array at the limit, with its header
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_DEEPEST = 2  # archives within archives
_TORCH_MARK = bytes.fromhex("6cfc9c46f9206aa85019")  # in its format before version 1.6
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or a locked Excel file. Save it as .xlsx, with no password.",
    **dict.fromkeys((b"CDF\1", b"CDF\2", b"CDF\5"), "it is classic NetCDF. Save it as NetCDF-4."),
    b"\x28\xb5\x2f\xfd": "it is packed with Zstandard. Unpack it.",
    b"PAR1": "Parquet is not read. Save it as .csv or .npy.",
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),  # the first byte alone is also a €
        "it is a pickle, and pickles are never loaded. Use np.save.",
    ),
}


def variables_of(path: Path, folder: Path, decimal: str | None, depth: int = 0) -> Variables:
    """What the file holds. Archives are unpacked into `folder`."""
    if is_bart(path):  # which has no mark
        return {"": partial(read_bart, path)}
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if start.startswith(b"PK\x03\x04"):
        return _zip_variables(path, folder, decimal, depth)
    for mark, opener in _PACKED.items():
        if start.startswith(mark):
            return _unpacked(partial(opener, path), path.stem, folder, decimal, depth)
    if any(start.startswith(b"\x89HDF", place) for place in (0, 512, 1024, 2048)):
        from unfolded_vamp.files.hdf5 import hdf5_variables

        return hdf5_variables(path)
    if start.startswith(b"\x80") and _TORCH_MARK in start[:32]:
        return _torch_variables(path)
    if start.startswith(b"ustar", 257) and b"\0" in start:
        raise InputError("it is a tar archive. Unpack it.")
    for mark, reason in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(reason)
    has_mark = start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")
    if has_mark or (path.suffix.lower() == ".mat" and b"\0\0" in start[:20]):  # version 4 has none
        return mat_variables(path)
    return _text_variables(path, start, decimal)


def _text_variables(path: Path, start: bytes, decimal: str | None) -> Variables:
    _check_size(path.stat().st_size, MAX_TEXT_BYTES)
    if start.lower().startswith(b"%%matrixmarket"):
        return {"": partial(_matrix_market, path)}
    if re.search(rb"^[#%] name: .*\n[#%] type: ", start, re.M):
        return octave_variables(path)
    if re.match(rb'\s*(\{\s*"|\[\s*[-\d[])', start):
        raise InputError("JSON is not read. Save it as .npy, .npz, .mat or .csv.")
    return {"": partial(read_text, path, decimal)}


def _zip_variables(path: Path, folder: Path, decimal: str | None, depth: int) -> Variables:
    with zipfile.ZipFile(path) as archive:
        sizes = {each.filename: each.file_size for each in archive.infolist() if not each.is_dir()}
    if "[Content_Types].xml" in sizes:
        _check_size(sum(sizes.values()), MAX_TEXT_BYTES)
        return excel_variables(path, decimal)
    if "content.xml" in sizes:
        raise InputError("OpenDocument is not read. Save it as .xlsx or .csv.")
    if any(name.endswith("/data.pkl") for name in sizes):
        _check_size(sum(sizes.values()), _MAX_BYTES)
        return _torch_variables(path)
    if all(name.endswith(".npy") for name in sizes):
        return npz_variables(path)

    def member(name: str) -> Variables:
        with zipfile.ZipFile(path) as archive:
            opener = partial(archive.open, name)
            return _unpacked(opener, name, folder, decimal, depth, sizes[name])

    names = [name for name in sizes if not re.search(r"(^|/)(\.|__MACOSX)", name)]
    if len(names) == 1:
        return member(names[0])
    stems = [PurePosixPath(name).name.partition(".")[0] for name in names]
    keys = stems if len(set(stems)) == len(stems) else names
    return {key: Group(partial(member, name)) for key, name in zip(keys, names, strict=True)}


def _unpacked(
    opener: Callable[[], Any],
    name: str,
    folder: Path,
    decimal: str | None,
    depth: int,
    claimed: int = 0,
) -> Variables:
    """Through a file on disk, so that no memory is taken before the size is known."""
    if depth >= _DEEPEST:
        raise InputError("it is an archive within archives. Unpack it.")
    suffix = PurePosixPath(name).suffix
    with opener() as source, NamedTemporaryFile(dir=folder, suffix=suffix, delete=False) as target:
        block = source.read(2**20)
        limit = _MAX_BYTES if b"\0\0" in block or block[:1] == b"\x93" else MAX_TEXT_BYTES
        while block:
            _check_size(max(claimed, target.tell() + len(block)), limit)
            target.write(block)
            block = source.read(2**20)
    return variables_of(Path(target.name), folder, decimal, depth + 1)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"unpacked, it is past the limit of {limit >> 30} GiB for its format. Save it as .npy "
            "or as a sparse matrix, or split it."
        )


def _matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(str(path))  # on an open file, SciPy may abort the process
    check_entries("the array", [max(rows, columns, entries)])
    if entries > path.stat().st_size:
        raise InputError(
            f"its header claims {entries:,} entries, but it is truncated. Copy it again."
        )
    return mmread(str(path), spmatrix=False)


def _torch_variables(path: Path) -> Variables:
    import torch

    try:
        with path.open("rb") as file:
            content = torch.load(file, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            "it holds other objects than tensors, and pickles are never loaded. Save a dict of "
            "tensors."
        ) from None
    return _members(content if isinstance(content, Mapping | tuple | list) else {"": content})


def _members(content: Any) -> Variables:
    items = content.items() if isinstance(content, Mapping) else enumerate(content)
    return {
        str(name): Group(partial(_members, value))
        if isinstance(value, Mapping)
        else partial(_from_torch, value)
        for name, value in items
    }


def _from_torch(value: Any) -> Any:
    import torch
    from scipy.sparse import coo_array

    from unfolded_vamp.core.conversion import as_floats

    if not isinstance(value, torch.Tensor):
        raise NoNumbersError(f"it {NOT_NUMBERS}.")
    value = value.dequantize() if value.is_quantized else value
    if value.layout == torch.strided:
        check_entries("the array", value.shape)
        return as_floats(value).numpy(force=True)
    check_entries("a side of the array", [max(value.shape)])
    entries = as_floats(value.detach().to_sparse()).coalesce()
    return coo_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
