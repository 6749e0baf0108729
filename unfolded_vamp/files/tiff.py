"""TIFF files, through tifffile, which keeps every depth, sign, byte order and layout."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.pixels import Pixels, check_single, check_size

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
        page = _only_page(file)
        check_size(page.imagelength, page.imagewidth)
        space = page.photometric
        if space == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
            space = PHOTOMETRIC.RGB  # which the decoder gives
        if space not in _CHANNELS and page.bitspersample == 8:
            return None
        _check_samples(page, space)
        # Planes, depth, rows, columns, interleaved samples. The first or the last has length 1.
        planes = page.asarray().reshape(page.shaped)[:, 0]
        samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        return _shown(page, space, samples).upright(page.tags.valueof("Orientation", 1))


def _only_page(file: tifffile.TiffFile) -> Any:
    """Thumbnails, masks and the coarser levels of a pyramid are no pages."""
    every: list[Any] = list(file.pages)
    pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every[:1]
    if not pages:
        raise InputError("it holds no image. Replace it")
    check_single(len(pages) * pages[0].imagedepth)
    if file.is_imagej or file.is_shaped:  # these may describe a whole stack on its first page
        check_single(file.series[0].size // pages[0].size)
    return pages[0]


def _check_samples(page: Any, space: int) -> None:
    if space not in _CHANNELS or page.dtype is None or page.dtype.kind == "c":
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
