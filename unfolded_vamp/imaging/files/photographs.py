"""The images of `data=images`: photographs that come with our dependencies, or a user's folder."""

import hashlib
import unicodedata
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.imaging.files.images import image_files, read_image
from unfolded_vamp.imaging.files.volumes import (
    TIFF,
    blamed_on,
    is_dicom,
    is_volume,
    read_volume,
    suffix_of,
)

Images = dict[str, Callable[[], np.ndarray]]  # by name, each to be read as (C, H, W) from 0 to 1

SPLITS = ("subject", "name", "order")
# Each of these is in its package's wheel, so nothing is downloaded. Those for training are CC0 or
# in the public domain, as their loaders state.
_BUNDLED = {
    "train": "astronaut.png brick.png camera.png chelsea.png coffee.png grass.png gravel.png "
    "ihc.png rocket.jpg text.png ascent.npz",
    "validation": "china.jpg flower.jpg grace_hopper.jpg",
    "test": "cell.png coins.png moon.png",
}
_SKIMAGE_LOADERS = {"ihc": "immunohistochemistry"}
_BLANK = 0.05  # of the widest range of grey levels in a scan. A slice with less is past the body
_HELD_OUT = 0.1  # of a folder's images, for validation and again for the test
Owner = tuple[str, str]  # the patient and the series. Either may be empty


def bundled_photographs() -> dict[str, Images]:
    """For each stream."""
    return {
        stream: {name: partial(_read_bundled, name) for name in names.split()}
        for stream, names in _BUNDLED.items()
    }


def folder_images(folder: Path, split: bool, by: str = "subject") -> dict[str, Images]:
    """For each stream. Without `split`, each has them all, for a network that never saw them.

    The split ignores the run's seed, so no later evaluation tests on training images.
    """
    paths, owners = scans_and_owners(folder, image_files(folder, True))
    read = lru_cache(maxsize=1)(read_volume)  # the slices of a scan are read in turn
    files = {name: _images_in(name, path, read) for name, path in paths.items()}
    if split and by == "subject":
        files = _by_subject(folder, files, owners)
    elif split and (owners or len(files) < len(_BUNDLED) < sum(map(len, files.values()))):
        warnings.warn(
            f"data.split={by} can put neighbouring slices into the training and the test, which "
            "flatters the scores: train anew with data.split=subject.",
            stacklevel=2,
        )
    if len(files) < len(_BUNDLED):
        files = {name: {name: each} for images in files.values() for name, each in images.items()}
    names = list(files)
    parts = [names] * len(_BUNDLED)
    if len(names) < (len(_BUNDLED) if split else 1):
        raise InputError(
            f"The folder {folder} has {len(names)} images, and training, validation and test "
            "need one each. Add more, or cut one into several files."
        )
    if split:
        parts = _split_by_order(names) if by == "order" else _split_by_name(names)
    return {
        stream: dict(each for name in sorted(part, key=Path) for each in files[name].items())
        for stream, part in zip(_BUNDLED, parts, strict=True)
    }


def _by_subject(
    folder: Path, files: dict[str, Images], owners: dict[str, Owner]
) -> dict[str, Images]:
    """The images that must stay in one stream: a patient's, or else those of a series or a file."""
    patient_of = {series: patient for patient, series in owners.values() if patient}
    for by_patient in (True, False):
        subjects: dict[str, Images] = {}
        for name, images in files.items():
            patient, series = owners.get(name, ("", ""))
            patient = (
                (patient or patient_of.get(series, ""))
                if by_patient and (patient or series)
                else ""
            )
            subjects.setdefault(patient or series or name, {}).update(images)
        if len(subjects) >= len(_BUNDLED):
            if not by_patient:
                warnings.warn(
                    f"The scans in {folder} name under three patients, so they are split by "
                    "series. The test then shows nothing about other patients.",
                    stacklevel=3,
                )
            return subjects
    if sum(map(len, subjects.values())) == len(subjects):  # single pictures
        return subjects
    raise InputError(
        f"The folder {folder} has {len(subjects)} series or volumes, and training, validation and "
        "test need one each, since neighbouring slices are nearly the same image. Add scans, or "
        "cut a volume into three files with a gap between them."
    )


def _images_in(name: str, path: Path, read: Callable[[Path], np.ndarray]) -> Images:
    """The one image of a picture, or each slice of a scan that is not blank."""
    if not is_volume(path):
        return {name: partial(read_image, path)}
    scan = _magnitudes(read(path))
    spans = np.ptp(scan, axis=(1, 2, 3))
    if not spans.any():
        raise InputError(f"The scan {path} is blank: move it out of the folder.")
    black, white = min(0.0, float(scan.min())), float(scan.max())

    def read_slice(index: int) -> np.ndarray:
        return (_magnitudes(read(path)[index]) - black) / np.float32(white - black)

    used = np.flatnonzero(spans > _BLANK * spans.max()).tolist()
    stem = name.removesuffix(suffix := name[len(name) - len(suffix_of(path)) :])
    names = [f"{stem}[{k:04}]{suffix}" if len(scan) > 1 else name for k in used]
    return {each: partial(read_slice, k) for each, k in zip(names, used, strict=True)}


def _magnitudes(values: np.ndarray) -> np.ndarray:
    return (abs(values) if np.iscomplexobj(values) else values).astype(np.float32)


def _split_by_name(names: list[str]) -> list[list[str]]:
    """Each name draws its own lot, and the lowest lots are held out.

    A stream that would be empty takes the next name. New files can only push that one back towards
    training, so they bring no image into the test that a network has seen.
    """
    ranked = sorted(names, key=_lot)
    lots = np.array([_lot(name) for name in ranked])
    tested = int(np.clip(np.sum(lots < _HELD_OUT), 1, len(names) - 2))
    held = int(np.clip(np.sum(lots < 2 * _HELD_OUT), tested + 1, len(names) - 1))
    return [ranked[held:], ranked[tested:held], ranked[:tested]]


def _lot(name: str) -> float:
    """From 0 to 1, and the same on every system, however that encodes accents."""
    text = unicodedata.normalize("NFC", name).encode(errors="surrogateescape")
    return int.from_bytes(hashlib.sha256(text).digest()[:8]) / 2**64


def _split_by_order(names: list[str]) -> list[list[str]]:
    """That of runs without `data.split`. Any new file shuffles it."""
    names = [names[k] for k in np.random.RandomState(0).permutation(len(names))]
    held = max(1, round(_HELD_OUT * len(names)))
    return [names[2 * held :], names[:held], names[held : 2 * held]]


def _read_bundled(name: str) -> np.ndarray:
    """Through each package's public loader, since the files may move."""
    stem = name.partition(".")[0]
    if stem == "grace_hopper":
        return read_image(Path(resolve_name("matplotlib.cbook:get_sample_data")(name, False)))
    if stem in ("china", "flower"):
        pixels = resolve_name("sklearn.datasets:load_sample_image")(name)
    elif stem == "ascent":
        pixels = resolve_name(f"pywt.data:{stem}")()
    else:
        pixels = resolve_name(f"skimage.data:{_SKIMAGE_LOADERS.get(stem, stem)}")()
    return np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32) / 255


def scans_and_owners(folder: Path, paths: list[Path]) -> tuple[dict[str, Path], dict[str, Owner]]:
    """By their names in the folder. Reports, and planes that another file brings, are left out."""
    owners, left_out = {}, _further_planes(paths)
    names = {path: path.relative_to(folder).as_posix() for path in paths}
    for path in filter(is_dicom, paths):
        from unfolded_vamp.imaging.files import dicom

        with blamed_on(path):
            scan = dicom.opened(path)
            if dicom.is_report(scan):
                left_out.add(path.resolve())
                continue
            # Without a series, the files of one folder stand for it.
            series = scan.get("SeriesInstanceUID") or f"{Path(names[path]).parent}/"
            owners[names[path]] = (str(scan.get("PatientID") or ""), str(series))
    return {name: path for path, name in names.items() if path.resolve() not in left_out}, owners


def _further_planes(paths: list[Path]) -> set[Path]:
    """Of an OME-TIFF in several files, all but the first that lists the others."""
    further: set[Path] = set()
    for path in paths:
        if suffix_of(path) in TIFF and path.resolve() not in further and is_volume(path):
            from unfolded_vamp.imaging.files.tiff import files_read_with

            with blamed_on(path):
                further |= files_read_with(path) - {path.resolve()}
    return further
