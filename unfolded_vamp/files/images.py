"""Image files and folders of them, through Pillow."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.storage.atomic import write_bytes

READABLE = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm")
WRITABLE = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
RANGES = (1, 255, 65535)
_DARKEST = 20  # an image that stays this many times below a range is in other units
_OVERSHOOT = 1.5  # an estimate may ring this far past its range, at edges and under noise


def image_files(folder: Path) -> list[Path]:
    """The images in the folder and below it, in the order of their paths."""
    if not folder.is_dir():
        found = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"The image folder {folder} {found}: give a folder of images.")
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in READABLE and path.is_file()
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    if not files:
        raise InputError(
            f"The folder {folder} holds no images: give one with {', '.join(READABLE)} files."
        )
    return files


def read_image(path: Path) -> np.ndarray:
    """The first frame, upright, as (1 or 3, H, W) from 0 to 1. Transparency is dropped."""
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            is_deep = image.mode[0] in "IF"  # more than 8 bits, which `convert` would clip
            grey = image.mode in ("1", "L", "LA")
            pixels = np.asarray(image if is_deep else image.convert("L" if grey else "RGB"))
    except Exception as error:  # Pillow's decoders raise many kinds
        raise InputError(
            f"Cannot read the image {path} ({error}): replace it, or move it out of the folder."
        ) from None
    if not np.isfinite(pixels).all():
        raise InputError(f"The image {path} holds NaN or infinity: replace these pixels.")
    pixels = np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32)
    if not is_deep:
        return pixels / 255
    # Deep images seldom fill their type's range: a 12-bit camera writes 16-bit files.
    pixels -= min(0, pixels.min())
    return pixels / (pixels.max() or 1)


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
    largest = float(np.quantile(abs(1.0 * image), 0.999))
    fitting = (each for each in RANGES if each / _DARKEST <= largest <= _OVERSHOOT * each)
    return next(fitting, largest or 1.0)


def write_image(path: Path, image: np.ndarray) -> float:
    """Write (1 or 3, H, W), and return the value that became white.

    Grey images of a wider range than 255 get 16 bits, where the format has them.
    """
    image = abs(image) if np.iscomplexobj(image) else image
    white = white_level(image)
    is_deep = white > 255 and len(image) == 1 and path.suffix.lower() in (".png", ".tif", ".tiff")
    dtype = np.uint16 if is_deep else np.uint8
    pixels = (np.clip(image / white, 0, 1) * np.iinfo(dtype).max).round().astype(dtype)
    buffer = io.BytesIO()
    kind = Image.registered_extensions()[path.suffix.lower()]
    encoded = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
    encoded.save(buffer, kind, **({"quality": 95} if kind == "JPEG" else {}))
    write_bytes(path, buffer.getvalue())
    return white
