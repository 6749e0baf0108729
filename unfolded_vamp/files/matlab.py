"""MATLAB's binary files up to version 7, and Octave's text files."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.files.variables import NOT_NUMBERS, Group, NoNumbersError, Variables

_OCTAVE_NUMBERS = re.compile(
    r"(global )?(float |bool |complex |sparse |diagonal |u?int\d+ )*(matrix|scalar)|bool"
)


def mat_variables(path: Path) -> Variables:
    """Each variable is looked at alone, since SciPy cannot even list some of MATLAB's types."""
    from scipy.io import matlab, whosmat

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 0:
            return {name: partial(_read, path, name, *rest) for name, *rest in whosmat(path)}
        parts = matlab.varmats_from_mat(file)
    variables: Variables = {}
    for name, part in parts:
        with suppress(TypeError):
            for _, shape, kind in whosmat(part):
                if kind == "struct" and shape == (1, 1):
                    variables[name] = Group(partial(_struct, part, name))
                elif not name.startswith("__"):
                    variables[name] = partial(_read, part, name, shape, kind)
    return variables


def _read(source: Path | IO[bytes], name: str, shape: tuple[int, ...], kind: str) -> Any:
    from scipy.io import loadmat

    if kind in ("cell", "struct", "char", "object", "function", "opaque"):
        raise NoNumbersError(f"this {kind} {NOT_NUMBERS}.")
    check_entries("the array", [max(shape)] if kind == "sparse" else shape)
    return loadmat(source, variable_names=[name])[name]


def _struct(source: IO[bytes], name: str) -> Variables:
    """The format holds each variable to 4 GiB unpacked, which is our own limit too."""
    return _fields(_read(source, name, (1, 1), "fields"))


def _fields(struct: np.ndarray) -> Variables:
    variables: Variables = {}
    for name in struct.dtype.names or ():
        value = struct[name].item()
        nested = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        variables[name] = Group(partial(_fields, value)) if nested else partial(struct[name].item)
    return variables


def octave_variables(path: Path) -> Variables:
    """A struct's fields follow it as variables of their own."""
    _, *blocks = re.split(r"^[#%] name: *", path.read_text("latin-1"), flags=re.M)
    variables: Variables = {}
    open_structs: list[list[Any]] = []  # each one's name, and how many of its members are left
    for block in blocks:
        name, _, rest = block.partition("\n")
        keys = dict(re.findall(r"^[#%] (\w+): *(.*?)\s*$", rest, re.M))
        name = ".".join([*(each[0] for each in open_structs), name.strip()])
        if open_structs:
            open_structs[-1][1] -= 1
        if "struct" in keys.get("type", ""):
            open_structs.append([name.rpartition(".")[2], int(keys.get("length", 0))])
        elif _OCTAVE_NUMBERS.fullmatch(keys.get("type", "")):
            variables[name] = partial(_octave_array, keys, rest)
        while open_structs and open_structs[-1][1] <= 0:
            open_structs.pop()
    return variables


def _octave_array(keys: dict[str, str], block: str) -> Any:
    from scipy.sparse import coo_array

    kind = keys["type"]
    text = re.sub(r"^[#%].*$", "", block, flags=re.M).translate(str.maketrans("(),", "   "))
    numbers = np.array(text.replace("NA", "nan").split(), float)
    shape = (int(keys.get("rows", 1)), int(keys.get("columns", 1)))
    if "ndims" in keys:
        sides, numbers = np.split(numbers, [int(keys["ndims"])])
        shape = tuple(sides.astype(int))
    check_entries("the array", [max(shape)] if "sparse" in kind else shape)
    table = numbers.reshape(-1, 1 + ("complex" in kind) + 2 * ("sparse" in kind))
    values = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
    if "sparse" in kind:
        return coo_array((values, table[:, :2].T.astype(int) - 1), shape)
    if "diagonal" in kind:
        return coo_array((values, [np.arange(len(values))] * 2), shape)
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
