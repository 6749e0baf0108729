"""Where the voxels of a scan lie. What a file does not state, no output claims."""

from typing import Any, NamedTuple

import numpy as np

SCANNER = 1  # NIfTI's code for the coordinates of the scanner


class Geometry(NamedTuple):
    """For the axes (rows, columns, slices, …), in NIfTI's terms.

    Attributes:
        spacing: along each axis, as far as it is known.
        units: of space and of time.
        forms: the affines "sform" and "qform" that are stated, each with its code. They take an
            index to a place, along axes that point right, forward and up.
        depth: the sizes of the axes after the columns, where the slices are more than a list.
    """

    spacing: tuple[float, ...] = ()
    units: tuple[str, str] = ("mm", "unknown")
    forms: dict[str, tuple[np.ndarray, int]] = {}  # noqa: RUF012 (it is never changed)
    depth: tuple[int, ...] | None = None

    @classmethod
    def of_nifti(cls, header: Any) -> "Geometry":
        forms = {"sform": header.get_sform(coded=True), "qform": header.get_qform(coded=True)}
        stated = {name: form for name, form in forms.items() if form[1]}
        return cls(header.get_zooms(), header.get_xyzt_units(), stated, header.get_data_shape()[2:])

    def finer(self, factor: int, first: float) -> "Geometry":
        """With `factor` times the rows and columns. The old pixel 0 lies at the index `first`."""
        to_old = np.diag([1 / factor, 1 / factor, 1, 1])
        to_old[:2, 3] = -first / factor
        spacing = (*(step / factor for step in self.spacing[:2]), *self.spacing[2:])
        forms = {name: (affine @ to_old, code) for name, (affine, code) in self.forms.items()}
        return self._replace(spacing=spacing, forms=forms)

    def write_into(self, header: Any) -> None:
        for name, (affine, code) in self.forms.items():
            getattr(header, f"set_{name}")(affine, code)
        if self.spacing:
            count = len(header.get_data_shape())
            header.set_zooms((*self.spacing, *[1.0] * count)[:count])
            header.set_xyzt_units(*self.units)
