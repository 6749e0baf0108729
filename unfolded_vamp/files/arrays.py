"""Find, read and write arrays, whatever the format of their file."""

import copy
import csv
import shutil
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries, raise_if_out_of_memory
from unfolded_vamp.files.formats import variables_of
from unfolded_vamp.files.sheet import Sheet, TextOptions
from unfolded_vamp.files.source import Source, pick, resolve
from unfolded_vamp.files.text import read_text, write_text
from unfolded_vamp.files.variables import NoNumbersError, Noted, Variables, levels
from unfolded_vamp.storage.atomic import replacing

MATRIX_NAMES = ("A", "Phi", "H")
WRITABLE = (".npy", ".npz", ".mat", ".csv")
PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm")
_LEAST_COUNTED = 5  # fewer measurements may rise evenly by chance
_UNEVEN = 1.05  # the longest step over the shortest, as in 0.033, 0.067, 0.100


def locate_file(given: str) -> tuple[Path, str]:
    """The file and the name in PATH:NAME."""
    path = Path(given).expanduser()
    stem, _, name = given.rpartition(":")
    if stem and not path.exists() and Path(stem).expanduser().is_file():
        return Path(stem).expanduser(), name
    if not path.is_file():
        raise InputError(f"There is no file {path}: check the path.")
    return path, ""


class ArrayFile:
    """A file given as PATH, or as PATH:NAME to pick one of its variables, sheets or columns."""

    _original: "ArrayFile"  # of a copy, which needs its unpacked files to stay

    def __init__(self, given: str, options: TextOptions | None = None) -> None:
        self.path, self.name = locate_file(given)
        self.options = options or TextOptions()
        self._unpacked = Path(mkdtemp())
        weakref.finalize(self, shutil.rmtree, self._unpacked, ignore_errors=True)
        with _explained(str(self.path)):
            self.variables = variables_of(self.path, self._unpacked, self.options.decimal)

    def again(self, options: TextOptions, name: str = "") -> "ArrayFile":
        """For another array of this file, which is not unpacked again. The decimal mark stays."""
        other = copy.copy(self)
        other.options = options
        other.name = name
        other._original = self
        return other

    def holds_several(self) -> bool:
        return len(self.variables) > 1 or sum(map(len, levels(self.variables))) > 1

    def find(self, names: Sequence[str]) -> Variables:
        """The variables of these names, in either case, at the shallowest level that has any."""
        wanted = tuple("." + name.replace("/", ".").strip(".").lower() for name in names)
        for variables in chain(levels(self.variables), levels(self.variables, joins=False)):
            found = {k: read for k, read in variables.items() if f".{k.lower()}".endswith(wanted)}
            if found:
                return {self.name: found[self.name]} if self.name in found else found
        return {}

    def candidates(self, names: Sequence[str], sparse: bool = False) -> list[Source]:
        """The picked variable, those of `names` that hold numbers, or the only one.

        A sparse matrix is made dense, unless `sparse` is set.
        """
        options = self.options
        found = self.find([self.name] if self.name else names)
        if not found:
            found = {name: read for level in levels(self.variables) for name, read in level.items()}
            if not found:
                raise InputError(f"{self.path} holds no numbers: save the array as a plain table.")
            if len(found) != 1 or (self.name and "" not in found):
                raise InputError(
                    f"{self.path} has no variable {self.name or names[0]}, but "
                    f"{', '.join(found)}: pick one, as {self.path}:NAME."
                )
            options = replace(options, columns=[self.name]) if self.name else options
        sources, faults = [], []
        for name, read in found.items():
            try:
                sources.append(self._source(name, read, options, names is MATRIX_NAMES, sparse))
            except InputError as fault:
                faults.append(fault)
        # Text or an empty array is no candidate. One with a NaN may well be the one that was meant.
        serious = [fault for fault in faults if not isinstance(fault.__cause__, NoNumbersError)]
        if serious or not sources:
            raise (serious or faults)[0]
        return sources

    def read(self, names: Sequence[str], side: int | None = None, sparse: bool = False) -> Any:
        """One finite array. An ambiguous table is read so that one of its sides is `side`."""
        source = pick(self.candidates(names, sparse), lambda each: each.has_side(side))
        (table,) = resolve([source], lambda table: side is None or side in table.values.shape)
        if side is not None:
            source.explain_short_column(table, side)
        return table.values

    def _source(
        self,
        name: str,
        read: Callable[[], Any],
        options: TextOptions,
        is_matrix: bool,
        sparse: bool,
    ) -> Source:
        place = f"{self.path}:{name}" if name else str(self.path)
        is_ours = getattr(read, "func", None) is read_text
        with _explained(place, (InputError, OSError, csv.Error) if is_ours else (Exception,)):
            content = read()
            content, notes = content if isinstance(content, Noted) else (content, [])
            if not isinstance(content, Sheet):
                if options.columns:
                    raise InputError(f"it has no variable {options.columns[0]}, and no columns.")
                content = _checked(content, sparse, options.gaps)
        return Source(place, content, options, is_matrix, notes=notes, variable=name)


def write_arrays(path: Path, arrays: Mapping[str, Any], in_columns: bool = False) -> None:
    """.npz and .mat get all arrays by name. .npy holds the first, and .csv that with "names"."""
    suffix = path.suffix.lower()
    first = next(iter(arrays.values()))
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, first)
        elif suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            cells = {"names": np.array(arrays["names"], object)} if "names" in arrays else {}
            savemat(file, {**arrays, **cells}, oned_as="column")
        else:
            write_text(file, first, arrays.get("names"), first.ndim == 2 and not in_columns)


def _checked(values: Any, sparse: bool, gaps: bool) -> Any:
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    if sparse and hasattr(values, "tocoo"):
        return values
    check_entries("the array", np.shape(values))
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    if array.dtype.kind not in "biufc" or not array.size:
        raise NoNumbersError("it holds no numbers. Save it as a plain numeric array.")
    if not (finite := np.isfinite(array) | gaps).all():
        place = np.unravel_index(finite.argmin(), array.shape)
        raise InputError(
            f"the entry at index {list(map(int, place))}, counted from 0, is {array[place]}. "
            "Remove or replace it, or pass --missing if it is a gap in y."
        )
    return array


@contextmanager
def _explained(place: str, kinds: tuple[type[Exception], ...] = (Exception,)) -> Iterator[None]:
    """Blame the file. Other libraries' readers raise any kind, depending on the damaged byte."""
    try:
        yield
    except Exception as error:
        raise_if_out_of_memory(error, place)
        if not isinstance(error, kinds):
            raise
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"it is damaged, or not in the format of its suffix ({cause}). Save it again."
        raise InputError(f"Cannot read {place}: {cause}") from error


class Oriented(NamedTuple):
    """Signals along the last axis, and whether the file had them in columns."""

    signals: np.ndarray
    in_columns: bool


def orient(
    array: np.ndarray, length: int, name: str, signals_in: str | None, flag: str
) -> Oriented:
    """Find the axis of `length` entries. `flag` tells the user how to resolve a square array."""
    if array.ndim != 2:
        fits = {"rows": array.ndim in (1, 3) and array.shape[-1] == length}
    else:
        fits = {"rows": array.shape[1] == length, "columns": array.shape[0] == length}
    ways = [
        way
        for way in fits
        if fits[way] and (signals_in in (None, way) or 1 in array.shape or array.ndim != 2)
    ]
    if not ways:
        where = f" in {signals_in}" if signals_in else ""
        raise InputError(
            f"{name} has the shape {array.shape}, but A needs signals of {length} entries{where}. "
            "Check the files for a missing or extra row, and whether A is transposed."
        )
    if len(ways) == 2 and length > 1:
        raise InputError(
            f"{name} is square, so its signals could be its rows or its columns: "
            f"pass {flag}rows or {flag}columns."
        )
    return Oriented(array.T, True) if ways[0] == "columns" else Oriented(array, False)


def is_counter(values: np.ndarray, evenly: bool) -> bool:
    """Whether they only rise or only fall; `evenly` up to the rounding of printed times."""
    if len(values) < _LEAST_COUNTED or np.iscomplex(values).any():
        return False
    steps = np.diff(1.0 * values.real)
    steps *= np.sign(steps[0])
    return bool(steps.min() > 0 and (not evenly or steps.max() <= _UNEVEN * steps.min()))
