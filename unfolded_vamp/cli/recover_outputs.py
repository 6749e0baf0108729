"""Where `unfolded-vamp recover` may write, and what it says of the images that it has written."""

import argparse
import os
from pathlib import Path

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files import images, volumes
from unfolded_vamp.files.arrays import locate_file
from unfolded_vamp.files.geometry import Geometry
from unfolded_vamp.storage.atomic import check_writable


def target(given: argparse.Namespace, name: str | None, suffixes: tuple[str, ...]) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if ".." in path.parts:  # behind a folder that does not exist yet, it would hide what is there
        path = Path(os.path.realpath(path))
    if volumes.suffix_of(path) not in suffixes or path.is_dir():
        raise InputError(f"Cannot write {path}: give a file that ends in {', '.join(suffixes)}.")
    inputs = [locate_file(each)[0] for each in _input_files(given)]
    if path.exists() and any(map(path.samefile, inputs)):
        raise InputError(f"{path} is also an input, which would be lost: choose another name.")
    if os.path.lexists(path) and not given.overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --overwrite.")
    check_writable(path.parent)
    return path


def are_one_file(first: Path, second: Path) -> bool:
    """Case does not count, as on Windows and macOS."""
    return str(first.resolve()).casefold() == str(second.resolve()).casefold()


def write_image(path: Path, image: np.ndarray, white: float | None = None) -> None:
    white = images.write_image(path, image, white)
    print(f"wrote       {path}, with 0 as black and {white:g} as white")
    below, above = images.clipped_shares(image, white)
    if below or above:
        print(
            f"clipped     {100 * below:.3g}% of the values to black and {100 * above:.3g}% to "
            "white; a .npy file keeps them all"
        )


def write_volume(path: Path, slices: np.ndarray, geometry: Geometry | None = None) -> None:
    volumes.write_volume(path, slices, geometry)
    what = ", as magnitudes; a .npy file keeps the phase" if np.iscomplexobj(slices) else ""
    print(f"wrote       {path}{what}")


def _input_files(given: argparse.Namespace) -> list[str]:
    files = (given.A, given.y, given.truth, given.bands, given.observed, given.noise_var)
    return [each for each in files if each and isinstance(each, str)]
