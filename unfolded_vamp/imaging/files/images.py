"""Image files and folders of them, as arrays (channels, rows, columns)."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import PICTURES
from unfolded_vamp.imaging.files.image_formats import read_pixels
from unfolded_vamp.imaging.files.volumes import is_volume
from unfolded_vamp.storage.atomic import write_bytes

WRITABLE = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
RANGES = (1, 255, 65535)
_DARKEST = 20  # an image that stays this many times below a range is in other units
_OVERSHOOT = 1.5  # an estimate may ring this far past its range, at edges and under noise
_BULK = 1.1  # of the range. All pixels but a hundredth stay below this, or it is another range


def image_files(folder: Path, with_scans: bool = False) -> list[Path]:
    """The images in the folder and below it, in the order of their paths."""
    if not folder.is_dir():
        found = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"The image folder {folder} {found}: give a folder of images.")
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and (path.suffix.lower() in PICTURES or (with_scans and is_volume(path)))
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    if not files:
        kinds = ", ".join(PICTURES) + ", .npy, DICOM or NIfTI" * with_scans
        raise InputError(f"The folder {folder} holds no images: give one with {kinds} files.")
    return files


def read_image(path: Path) -> np.ndarray:
    """Upright, as (1 or 3, H, W) from 0 to 1. In a deep image, the brightest pixel is white."""
    pixels = read_pixels(path)
    return _from_0_to_1(pixels.on_a_sheet(), pixels.white).astype(np.float32, copy=False)


def readings(path: Path) -> Iterator[np.ndarray]:
    """The image (1 or 3, H, W) in each of the units that it may stand for, its own ones first."""
    pixels = read_pixels(path)
    values = pixels.on_a_sheet().astype(float)
    own = np.moveaxis(values, -1, 0)
    yield own
    if pixels.white is None:
        full = 1 if pixels.values.dtype.kind == "f" else 65535
        yield from (own * white / full for white in RANGES)
    picture = _from_0_to_1(values, pixels.white)
    yield from (picture * white for white in RANGES)


def _from_0_to_1(values: np.ndarray, white: float | None) -> np.ndarray:
    values = np.moveaxis(values, -1, 0).astype(np.result_type(values, np.float32))
    if white is None:
        values -= min(0, values.min())
    values /= white or values.max() or 1
    return values


def grey_levels(image: np.ndarray) -> np.ndarray:
    """From (C, H, W) to (H, W)."""
    return image[0] if len(image) == 1 else np.tensordot(LUMA, image, 1)


def check_writable_image(path: Path, shape: tuple[int, ...] | None, channels: int) -> None:
    if shape is None or len(shape) != 2:
        raise InputError(f"{path} is an image file, so it needs the --shape of the image.")
    if channels not in (1, 3):
        raise InputError(
            f"{path} can hold one grey image, or three signals as red, green and blue, and there "
            f"are {channels} signals: write .npy instead."
        )


def white_level(image: np.ndarray) -> float:
    """The first of 1, 255 and 65,535 that suits the image, or else its largest value."""
    sizes = abs(1.0 * image)
    bulk, peak = np.quantile(sizes, (0.99, 0.999))
    for white in RANGES:
        if white / _DARKEST <= peak <= _OVERSHOOT * white and bulk <= _BULK * white:
            return white
    return float(sizes.max()) or 1.0


def clipped_shares(image: np.ndarray, white: float) -> tuple[float, float]:
    """Of the values that lie below black, and above white, by more than 8 bits would round."""
    levels = (abs(image) if np.iscomplexobj(image) else image) * (255 / white)
    return float(np.mean(levels < -0.5)), float(np.mean(levels > 255.5))


def write_image(path: Path, image: np.ndarray, white: float | None = None) -> float:
    """Write (1 or 3, H, W), and return the value that became white, unless that is given.

    Images of a wider range than 255 get 16 bits, where the format has them.
    """
    image = abs(image) if np.iscomplexobj(image) else image
    white = white or white_level(image)
    kind = Image.registered_extensions()[path.suffix.lower()]
    dtype = np.uint16 if white > 255 and kind in ("PNG", "TIFF") else np.uint8
    pixels = (np.clip(image / white, 0, 1) * np.iinfo(dtype).max).round().astype(dtype)
    write_bytes(path, _encoded(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0), kind))
    return white


def _encoded(pixels: np.ndarray, kind: str) -> bytes:
    buffer = io.BytesIO()
    if kind == "TIFF":
        from tifffile import imwrite

        imwrite(buffer, pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack")
    elif pixels.dtype == np.uint16:
        from imagecodecs import png_encode

        buffer.write(png_encode(np.ascontiguousarray(pixels)))
    else:
        Image.fromarray(pixels).save(buffer, kind, **({"quality": 95} if kind == "JPEG" else {}))
    return buffer.getvalue()
