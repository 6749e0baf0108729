"""BART's pairs of files: NAME.hdr has the sizes, and NAME.cfl complex floats in Fortran's order."""

import math
from pathlib import Path

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries

_DTYPE = np.dtype("<c8")


def is_bart(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".cfl" or (suffix == ".hdr" and path.with_suffix(".cfl").is_file())


def read_bart(path: Path) -> np.ndarray:
    """With BART's axes: three of space, the coils, and so on up to the last longer than 1."""
    header, data = path.with_suffix(".hdr"), path.with_suffix(".cfl")
    if not header.is_file():
        raise InputError(f"its sizes are in {header.name}, which is missing. Put that beside it.")
    lines = [line.strip() for line in header.read_text("utf-8-sig", "replace").splitlines()]
    lines = [line for line in lines if line]
    start = lines.index("# Dimensions") + 1 if "# Dimensions" in lines else 0
    words = next((line for line in lines[start:] if not line.startswith("#")), "").split()
    if not words or not all(word.isdecimal() and int(word) for word in words):
        raise InputError(f"{header.name} has no line of sizes. Write it again with BART.")
    shape = [int(word) for word in words]
    check_entries("the array", shape)
    if data.stat().st_size != _DTYPE.itemsize * math.prod(shape):
        raise InputError(
            f"{header.name} gives the shape {tuple(shape)}, and {data.name} has "
            f"{data.stat().st_size // _DTYPE.itemsize:,} numbers. Copy both files again."
        )
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return np.fromfile(data, _DTYPE).reshape(shape, order="F")
