"""TIFF files, through tifffile, which keeps every depth, sign, byte order and layout."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.imaging.files.pixels import Pixels, check_single, check_size

_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def read_tiff(path: Path) -> Pixels | None:
    """Upright; or None for 8 bits in another colour space, such as Lab, which Pillow converts."""
    with tifffile.TiffFile(path) as file:
        parts = _parts(file)
        check_single(_count(parts))
        page = parts[0].keyframe
        if _space(page) not in _CHANNELS and page.bitspersample == 8:
            return None
        if page.dtype is not None and page.dtype.kind == "c":
            raise InputError("its samples are no grey levels or colours. Save it as grey or RGB")
        return _pixels(parts[0]).upright(page.tags.valueof("Orientation", 1))


def read_stack(path: Path) -> np.ndarray:
    """(pages, 1 or 3, rows, columns). Each page reads as it would in a file of its own."""
    pages = []
    with tifffile.TiffFile(path) as file:
        parts = _parts(file)
        check_entries("the stack", [sum(part.size for part in parts)])
        for part in parts:
            first = part.keyframe
            for values in (
                _pixels(part)
                .on_a_sheet()
                .reshape(_count([part]), first.imagelength, first.imagewidth, -1)
            ):
                pages.append(
                    Pixels(values, None).upright(first.tags.valueof("Orientation", 1)).values
                )
    if len(shapes := {page.shape[:2] for page in pages}) > 1:
        raise InputError(f"its pages have the sizes {sorted(shapes)}, and a stack needs one")
    return np.moveaxis(np.stack(np.broadcast_arrays(*pages)), -1, 1)  # grey pages beside colours


def is_stack(path: Path) -> bool:
    try:
        with tifffile.TiffFile(path) as file:
            return _count(_parts(file)) > 1
    except Exception:  # the reader of single images names the fault
        return False


def files_read_with(path: Path) -> set[Path]:
    """An OME-TIFF may keep its planes in several files. This one is among them."""
    with tifffile.TiffFile(path) as file:
        pages = [page for series in (file.series if file.is_ome else []) for page in series.pages]
        names = [page.parent.filehandle.path for page in pages if page is not None]
    return {Path(name).resolve() for name in [str(path), *names]}


def _parts(file: tifffile.TiffFile) -> list[Any]:
    """The series, if the file describes any, or else its pages: ImageJ may list only the first.

    Thumbnails, masks and the coarser levels of a pyramid are no pages.
    """
    if not file.pages:
        raise InputError("it holds no image. Replace it")
    every: list[Any] = file.series
    if every[0].kind in ("generic", "uniform"):
        every = [page.aspage() for page in file.pages]
    shown = [part for part in every if not (part.keyframe.is_reduced or part.keyframe.is_mask)]
    return shown or every[:1]


def _count(parts: list[Any]) -> int:
    return sum(part.size // part.keyframe.size * part.keyframe.imagedepth for part in parts)


def _space(page: Any) -> int:
    is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    return PHOTOMETRIC.RGB if is_jpeg else page.photometric  # which the decoder gives


def _pixels(part: Any) -> Pixels:
    """Its pages, one below the other."""
    page = part.keyframe
    check_size(page.imagelength, page.imagewidth)
    _check_samples(page, _space(page))
    # Planes, depth, rows, columns, interleaved samples. The first or the last has length 1.
    planes = part.asarray().reshape(-1, *page.shaped)
    samples = np.moveaxis(planes, 1, -1).reshape(-1, page.imagewidth, page.samplesperpixel)
    return _shown(page, _space(page), samples)


def _check_samples(page: Any, space: int) -> None:
    if space not in _CHANNELS or page.dtype is None:
        raise InputError("its samples are no grey levels or colours. Save it as grey or RGB")
    others = page.samplesperpixel - _CHANNELS[PHOTOMETRIC(space)] - _has_alpha(page)
    if others < 0 or (others > 0 and space != PHOTOMETRIC.RGB):
        raise InputError(
            f"its {page.samplesperpixel} channels are not marked as colours. Save it as RGB, or "
            "each channel or page as a file of its own"
        )


def _has_alpha(page: Any) -> bool:
    return bool(page.extrasamples) and page.extrasamples[0] in _ALPHAS


def _shown(page: Any, space: int, samples: np.ndarray) -> Pixels:
    """From the samples (H, W, ·) to grey levels or to red, green and blue."""
    kind = samples.dtype.kind
    samples = samples.view(np.uint8) if kind == "b" else samples
    full = 1.0 if kind == "f" else 2.0 ** (page.bitspersample - (kind == "i")) - 1
    white = full if kind in "bu" and full <= 255 else None
    channels = _CHANNELS[PHOTOMETRIC(space)]
    values = samples[..., :channels]
    opacity = None
    if _has_alpha(page):
        opacity = (samples[..., channels, None] / np.float32(full)).clip(0, 1)
        if page.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA:  # the values are multiplied by it
            values = values / np.where(opacity > 0, opacity, 1)

    if space == PHOTOMETRIC.MINISWHITE:
        values = max(full, float(values.max())) - values
    elif space == PHOTOMETRIC.SEPARATED:  # cyan, magenta, yellow and black ink
        values = (full - values[..., :3]) * (1 - values[..., 3:] / full)
    elif space == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T  # of 16 bits by the standard, and of 8 from some programs
        colours = colours if colours.max() <= 255 else colours >> 8
        return Pixels(colours.astype(np.uint8)[samples[..., 0]], 255, opacity)
    return Pixels(values, white, opacity)
