"""Which decoder reads an image file. Pillow would cut colours of 16 bits down to 8."""

import re
import warnings
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import raise_if_out_of_memory
from unfolded_vamp.imaging.files.pixels import MAX_PIXELS, Pixels, check_single, check_size

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # in either byte order, and as BigTIFF
_PNG_DEPTH = 24  # the place of the byte that gives a PNG's bits per sample
_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*+)+(\d+)" * 3 + rb"\s")


def read_pixels(path: Path) -> Pixels:
    """Upright, and at the depth of the file. Its content tells the format, and not its name."""
    try:
        pixels = _decoded(path)
    except InputError as error:
        raise InputError(f"Cannot use the image {path}: {error}.") from None
    except Image.DecompressionBombError:
        raise InputError(
            f"The image {path} is past the limit of {MAX_PIXELS:,} pixels: shrink it, or cut it "
            "into several files."
        ) from None
    except Exception as error:  # the decoders raise many kinds
        raise_if_out_of_memory(error, path)
        raise InputError(
            f"Cannot read the image {path} ({error}): replace it, or move it out of the folder."
        ) from None
    if not all(np.isfinite(part).all() for part in pixels if part is not None):
        raise InputError(f"The image {path} holds NaN or infinity: replace these pixels.")
    return pixels


def _decoded(path: Path) -> Pixels:
    with path.open("rb") as file:
        start = file.read(_PNG_DEPTH + 1)
    if start.startswith(_TIFF):
        from unfolded_vamp.imaging.files.tiff import read_tiff

        if (pixels := read_tiff(path)) is not None:
            return pixels
    # Our own limit on the size takes the place of Pillow's warning.
    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with quiet, Image.open(path) as image:
        check_size(image.height, image.width)
        if image.format != "MPO":  # a camera's JPEG, whose other frames are previews
            check_single(getattr(image, "n_frames", 1))
        if image.format == "PPM" and (pixels := _deep_netpbm(path.read_bytes())) is not None:
            return pixels
        if image.format == "PNG" and start[_PNG_DEPTH] == 16:
            from imagecodecs import png_decode

            pixels = Pixels.of(png_decode(path.read_bytes()), 65535)
        else:
            pixels = _from_pillow(image)
        return pixels.upright(image.getexif().get(ExifTags.Base.Orientation, 1))


def _from_pillow(image: Image.Image) -> Pixels:
    if image.mode[0] in "IF":  # grey of more than 8 bits, which `convert` would clip
        return Pixels(np.atleast_3d(np.asarray(image)), None)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return Pixels.of(np.asarray(image.convert(mode + "A" * image.has_transparency_data)), 255)


def _deep_netpbm(data: bytes) -> Pixels | None:
    """A PGM or PPM file of more than 8 bits, which Pillow would scale; or else None."""
    header = _NETPBM.match(data)
    if header is None or int(header[4]) <= 255:
        return None
    kind, columns, rows, full = map(int, header.groups())
    shape = (rows, columns, 3 if kind in (3, 6) else 1)
    body = data[header.end() :]
    if kind in (2, 3):  # as text
        samples = np.array(re.sub(rb"#.*", b"", body).split()).astype(np.uint16)
    else:
        samples = np.frombuffer(body, ">u2", int(np.prod(shape)))
    return Pixels.of(samples.reshape(shape), full)
