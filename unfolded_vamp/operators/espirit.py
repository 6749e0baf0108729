"""Coil maps from the fully sampled centre of k-space, by SigPy's ESPIRiT (Uecker et al., 2014)."""

import numpy as np

from unfolded_vamp.core.errors import InputError

_WIDEST = 24  # samples of the calibration region, as in BART and SigPy. Coil maps are smooth
_KERNEL = 6  # samples, as there too
_NARROWEST = 8  # below it, there are too few patches to tell the coils' subspace from noise
_ITERATIONS = 30  # of the power method, as in Uecker et al. SigPy's 100 take three times as long


def espirit_maps(kspace: np.ndarray) -> np.ndarray:
    """From centred k-space (coils, rows, columns), with zeros where nothing was measured."""
    if len(kspace) == 1:
        return np.ones_like(kspace)
    width = calibration_width(np.asarray(kspace.any(0)))
    _check_centre(kspace, width)
    try:
        from sigpy.mri.app import EspiritCalib
    except ImportError:
        raise InputError(
            'Coil maps by ESPIRiT need SigPy: run pip install ".[mri]" in the clone, or give '
            "maps of your own."
        ) from None
    calibration = EspiritCalib(
        (kspace / abs(kspace).max()).astype(np.complex64),
        calib_width=width,
        kernel_width=min(_KERNEL, width // 2),
        max_iter=_ITERATIONS,
        show_pbar=False,
    )
    maps = np.nan_to_num(calibration.run())
    if not maps.any():
        raise InputError(
            f"ESPIRiT finds no coil maps in the central {width} x {width} samples: check that the "
            "coils are the first axis of k-space, or give maps of your own."
        )
    return np.ascontiguousarray(maps)


def calibration_width(mask: np.ndarray) -> int:
    """The side of the largest square around the centre that is fully sampled, up to _WIDEST."""
    for width in range(min(_WIDEST, *mask.shape), 0, -1):
        if mask[_middle(mask.shape, width)].all():
            return width
    return 0


def _middle(sides: tuple[int, ...], width: int) -> tuple[slice, ...]:
    starts = (side // 2 - width // 2 for side in sides)
    return tuple(slice(start, start + width) for start in starts)


def _check_centre(kspace: np.ndarray, width: int) -> None:
    energies = (abs(kspace) ** 2).sum(0)
    middle = _middle(energies.shape, min(_NARROWEST, *energies.shape))
    if np.fft.fftshift(energies)[middle].sum() > energies[middle].sum():
        raise InputError(
            "k-space has its energy in the other place than `centered` says, so it is shifted: "
            "pass centered=True if its origin is in the middle, and False if it is in the corner."
        )
    if width < _NARROWEST:
        raise InputError(
            f"Only the central {width} x {width} samples of k-space are all measured, and ESPIRiT "
            f"needs {_NARROWEST} x {_NARROWEST}: give coil maps of your own."
        )
