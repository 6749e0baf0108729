"""Find, read and write arrays, whatever the format of their file."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.files.binary import Variables, mat_variables, npy_variables, npz_variables
from unfolded_vamp.files.text import TextOptions, read_text, write_text
from unfolded_vamp.storage.atomic import replacing

MATRIX_NAMES = ("A", "Phi", "H")
WRITABLE = (".npy", ".npz", ".mat", ".csv")
_READERS = {".npy": npy_variables, ".npz": npz_variables, ".mat": mat_variables}
_MAGIC = {b"\x93NUMPY": ".npy", b"MATLAB": ".mat", b"PK\x03\x04": ".npz"}
_FOREIGN = (".pkl", ".pickle", ".pt", ".pth", ".xls", ".xlsx", ".ods", ".h5", ".hdf5", ".json")


class ArrayFile:
    """A file given as PATH, or as PATH:NAME to pick one of its variables."""

    def __init__(self, given: str, options: TextOptions | None = None) -> None:
        self.path = Path(given).expanduser()
        self.name = ""
        stem, _, name = given.rpartition(":")
        if stem and not self.path.exists() and Path(stem).expanduser().is_file():
            self.path = Path(stem).expanduser()
            self.name = name
        if not self.path.is_file():
            raise InputError(f"There is no file {self.path}: check the path.")
        self.options = options or TextOptions()
        with _explained(str(self.path)):
            suffix = self._format()
            self.variables: Variables | None = _READERS[suffix](self.path) if suffix else None

    def find(self, names: Sequence[str]) -> str | None:
        """The variable with the first of `names` that exists, in either case."""
        for wanted in names:
            found = [name for name in self.variables or () if name.lower() == wanted.lower()]
            if len(found) > 1:
                raise InputError(
                    f"{self.path} has both {' and '.join(found)}: "
                    f"pick one, as {self.path}:{found[0]}."
                )
            if found:
                return found[0]
        return None

    def read(self, names: Sequence[str], side: int | None = None, sparse: bool = False) -> Any:
        """The picked variable, the only one, or the one of `names`, as a finite array.

        A sparse matrix is written out, unless `sparse` is set.
        A text file with a doubtful header is read so that one of its sides is `side`.
        """
        name = self._choose(names)
        if self.variables is None:
            with _explained(str(self.path), (InputError, OSError, UnicodeError, csv.Error)):
                return read_text(self.path, self.options, side)
        with _explained(f"{self.path}:{name}" if name else str(self.path)):
            values = self.variables[name]()
            if hasattr(values, "check_format"):
                values.check_format(full_check=True)
            return values if sparse and hasattr(values, "tocoo") else _dense(values)

    def _choose(self, names: Sequence[str]) -> str:
        known = list(self.variables or [""])
        if self.name in known and self.name:
            return self.name
        name = self.find([self.name] if self.name else names)
        if name is not None or (len(known) == 1 and not self.name):
            return known[0] if name is None else name
        raise InputError(
            f"{self.path} has no variable {self.name or names[0]}, "
            f"but {', '.join(known) or 'none'}: "
            f"pick one, as {self.path}:NAME."
        )

    def _format(self) -> str | None:
        suffix = self.path.suffix.lower()
        if suffix in _FOREIGN:
            raise InputError(f"{suffix} files are not read. Save it as .npy, .npz, .mat or .csv.")
        with self.path.open("rb") as file:
            start = file.read(8)
        marked = next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None)
        if marked is None and suffix in (".npy", ".npz"):
            raise InputError(
                "it is not a NumPy array file, and pickles are never loaded. Use np.save."
            )
        return marked or (suffix if suffix in _READERS else None)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """.npz and .mat get all arrays by name. .npy and .csv hold one, and get the first."""
    suffix = path.suffix.lower()
    first = next(iter(arrays.values()))
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, first)
        elif suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column")
        else:
            write_text(file, first)


def _dense(values: Any) -> np.ndarray:
    check_entries("the array", np.shape(values))
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError("it holds no numbers. Save it as a plain numeric array.")
    if not (finite := np.isfinite(array)).all():
        place = np.unravel_index(finite.argmin(), array.shape)
        raise InputError(
            f"the entry at index {list(map(int, place))}, counted from 0, is {array[place]}. "
            "Remove or replace it."
        )
    return array


@contextmanager
def _explained(place: str, kinds: tuple[type[Exception], ...] = (Exception,)) -> Iterator[None]:
    """Blame the file. Other libraries' readers raise any kind, depending on the damaged byte."""
    try:
        yield
    except kinds as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"it is damaged, or not in the format of its suffix ({cause}). Save it again."
        raise InputError(f"Cannot read {place}: {cause}") from error
