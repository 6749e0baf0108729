"""An image as its file holds it, whatever the format, and the steps from there to a picture."""

from typing import NamedTuple

import numpy as np

from unfolded_vamp.core.errors import InputError

MAX_PIXELS = 2**27  # more than a camera has, and 1.6 GB as colour in float32

# For each orientation of TIFF and Exif: whether to swap the axes, and which of them to flip then.
_ORIENTATIONS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


class Pixels(NamedTuple):
    """Grey levels or colours, in the units of the file.

    Attributes:
        values: of the shape (H, W, 1 or 3).
        white: the value of white, or None for a deep image. Those seldom fill their type's range:
            a 12-bit camera writes 16-bit files.
        opacity: of the shape (H, W, 1), from 0 to 1; or None.
    """

    values: np.ndarray
    white: float | None
    opacity: np.ndarray | None = None

    @classmethod
    def of(cls, samples: np.ndarray, full: float) -> "Pixels":
        """From unsigned samples up to `full`. A second or a fourth channel is the opacity."""
        samples = np.atleast_3d(samples)
        white = full if full <= 255 else None
        if samples.shape[-1] in (1, 3):
            return cls(samples, white)
        return cls(samples[..., :-1], white, samples[..., -1:] / np.float32(full))

    def upright(self, orientation: int) -> "Pixels":
        swaps, flips = _ORIENTATIONS.get(orientation, (False, ()))

        def turned(array: np.ndarray) -> np.ndarray:
            return np.flip(array.swapaxes(0, 1) if swaps else array, flips)

        opacity = None if self.opacity is None else turned(self.opacity)
        return Pixels(turned(self.values), self.white, opacity)

    def on_a_sheet(self) -> np.ndarray:
        """The values as a viewer sees them: dark ink on white, and light ink on black."""
        if self.opacity is None or np.ptp(self.opacity) == 0:
            return self.values
        kind = self.values.dtype
        white = self.white or float(self.values.max())
        white = white or (np.iinfo(kind).max if kind.kind in "iu" else 1.0)
        ink = self.values * self.opacity
        is_dark = ink.mean() < self.opacity.mean() * white / 2
        return ink + (1 - self.opacity) * (white if is_dark else 0.0)


def check_size(rows: int, columns: int) -> None:
    """By the header, before any pixel is decoded."""
    if rows * columns > MAX_PIXELS:
        raise InputError(
            f"it has {rows:,} x {columns:,} pixels, past the limit of {MAX_PIXELS:,}. Shrink it, "
            "or cut it into several files"
        )


def check_single(pages: int) -> None:
    if pages > 1:
        raise InputError(
            f"it has {pages} pages or frames, and a file counts as one image. Save each page as a "
            "file of its own"
        )
