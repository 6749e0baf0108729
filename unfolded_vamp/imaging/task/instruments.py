"""Random instruments for training: an operator, its noise, and the kind of image that it sees."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.checks import (
    check_choice,
    check_count,
    check_each,
    check_keys,
    check_number,
    check_range,
)
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import DECIBELS
from unfolded_vamp.experiments.random import chance, log_uniform, pick, uniform
from unfolded_vamp.imaging.operators.coils import MultiCoil
from unfolded_vamp.imaging.operators.convolution import Convolution, Downsampling
from unfolded_vamp.imaging.operators.masks import MaskedPixels
from unfolded_vamp.imaging.operators.radon import Radon
from unfolded_vamp.imaging.task.imperfections import other_kernel, other_maps
from unfolded_vamp.imaging.task.random_operators import (
    body,
    coil_maps,
    colour_mask,
    cubic_kernel,
    disc_kernel,
    gaussian_kernel,
    kspace_mask,
    motion_kernel,
    pixel_mask,
    random_blocks,
    random_fourier,
    within,
)
from unfolded_vamp.operators.base import Operator

_BLOCKS_ACROSS = (2, 2, 3, 4)  # a crop of 72 pixels then has blocks of 15 to 36
_MOSTLY, _SELDOM = 0.75, 0.06  # the share of scans, under a scanner and under a camera
_NOISELESS = 0.1  # of the steps, as in simulations
_BORDERS = ("open", "open", "open", "wrap", "wrap", "constant")
INSTRUMENTS = ("compressed", "coils", "ct", "blur", "downsampling", "pixels", "noise", "points")
TEST_OPERATORS = ("blocks", "fourier")


@dataclass(frozen=True)
class ImageSettings:
    """The defaults are what runs had before each key existed."""

    crop: int
    ratio: Sequence[float]
    fourier_share: float
    noisy_share: float
    snr_db: Sequence[float]
    test_ratios: Sequence[float]
    test_operators: Sequence[str]
    test_snr_db: float | None
    instruments: Mapping[str, float] = field(default_factory=lambda: {"compressed": 1.0})
    colour_share: float = 0.0
    drawn_share: float = 0.0
    whole_images: bool = True
    imperfect_share: float = 0.0
    uneven_share: float = 0.0

    def __post_init__(self) -> None:
        check_count("data.crop", self.crop, at_least=24, at_most=512)
        object.__setattr__(self, "ratio", check_range("data.ratio", self.ratio, above=0, at_most=1))
        object.__setattr__(self, "snr_db", check_range("data.snr_db", self.snr_db, **DECIBELS))
        for name in ("fourier", "noisy", "colour", "drawn", "imperfect", "uneven"):
            check_number(
                f"data.{name}_share", getattr(self, f"{name}_share"), at_least=0, at_most=1
            )
        check_each("data.test_ratios", self.test_ratios, check_number, above=0, at_most=1)
        check_each("data.test_operators", self.test_operators, check_choice, choices=TEST_OPERATORS)
        if self.test_snr_db is not None:
            check_number("data.test_snr_db", self.test_snr_db, **DECIBELS)
        check_choice("data.whole_images", self.whole_images, (False, True))
        self._check_instruments()

    def _check_instruments(self) -> None:
        shares = self.instruments if isinstance(self.instruments, Mapping) else {}
        check_keys("data.instruments", shares, INSTRUMENTS)
        for name, share in shares.items():
            check_number(f"data.instruments.{name}", share, at_least=0)
        if not any(shares.values()):
            raise InputError(
                f"data.instruments needs a share above 0 for one of {', '.join(INSTRUMENTS)}, as "
                "in data.instruments.ct=1."
            )


class Instrument(NamedTuple):
    """What measures one batch.

    Attributes:
        snr_db: of y, or None for no noise.
        scan_share: of its images that are scans, if the task has any.
        support: outside of which its images are black, if there is such.
        actual: what measures in place of A if the step is imperfect, unless it is a CT scanner.
        sees_points: whether its images are stars or beads.
        has_uneven_noise: whether its noise is that of photon counts, or varies over y.
    """

    A: Operator
    snr_db: float | None
    scan_share: float = _SELDOM
    in_colour: bool = False
    has_phase: bool = False
    support: Tensor | None = None
    actual: Operator | None = None
    sees_points: bool = False
    has_uneven_noise: bool = False


def random_instrument(
    data: ImageSettings, generator: torch.Generator, jitters: bool, own: Operator | None = None
) -> Instrument:
    """One of `data.instruments`, or else the user's own operator under random noise.

    With `jitters`, images have several sizes, and some have colour. Without, all are alike.
    """
    if own is not None:
        assert own.image_shape is not None
        in_colour = own.image_shape[:-2] == (3,)
        return Instrument(own, _stated_snr(data, generator), 1.0, in_colour, own.dtype.is_complex)
    shares = torch.tensor(list(data.instruments.values()), dtype=torch.float64)
    name = list(data.instruments)[int(shares.multinomial(1, generator=generator))]
    side = data.crop - data.crop % 12  # which all of _BLOCKS_ACROSS, and all factors, divide
    if name == "compressed":
        return _compressed(data, side, generator, jitters)
    in_colour = jitters and chance(data.colour_share, generator)
    instrument = _OTHERS[name]((side, side), in_colour, generator)
    is_uneven = name != "coils" and chance(data.uneven_share, generator)
    return instrument._replace(has_uneven_noise=True) if is_uneven else instrument


def _compressed(
    data: ImageSettings, side: int, generator: torch.Generator, jitters: bool
) -> Instrument:
    ratio = log_uniform(data.ratio[0], data.ratio[1], generator)
    snr_db = _stated_snr(data, generator)
    if chance(data.fourier_share, generator):
        return Instrument(random_fourier((side, side), ratio, generator), snr_db, _MOSTLY)
    across = max(
        pick(_BLOCKS_ACROSS, generator), -(-side // 36)
    )  # larger ones are slow to decompose
    block = side // across - (pick(range(4), generator) if jitters else 0)
    return Instrument(random_blocks((across * block,) * 2, block, ratio, generator), snr_db)


def _coils(sides: tuple[int, int], _: bool, generator: torch.Generator) -> Instrument:
    coils = pick((1, 2, 4, 4, 6, 8, 8, 8, 10), generator)
    maps = coil_maps(sides, coils, generator)
    # ESPIRiT's maps are zero outside of the body.
    support = body(sides, generator) if coils > 1 and chance(0.25, generator) else None
    mask = kspace_mask(sides, log_uniform(2.5, 10, generator), generator)
    maps = maps if support is None else maps * support
    actual = MultiCoil(other_maps(maps, generator), mask) if coils > 1 else None
    snr_db = _snr(14, 42, generator)
    return Instrument(MultiCoil(maps, mask), snr_db, 0.8, False, True, support, actual)


def _ct(sides: tuple[int, int], _: bool, generator: torch.Generator) -> Instrument:
    views = max(3, round(sides[0] * log_uniform(0.1, 1.0, generator)))
    span = uniform(70, 170, generator) if chance(0.18, generator) else 180  # at times limited
    angles = uniform(0, 180, generator) + span / views * torch.arange(views)
    return Instrument(Radon(sides, angles), _snr(24, 60, generator), _MOSTLY)


def _blur(sides: tuple[int, int], in_colour: bool, generator: torch.Generator) -> Instrument:
    shapes = (gaussian_kernel,) * 3 + (motion_kernel,) * 3 + (disc_kernel,)
    kernel = within(pick(shapes, generator)(generator), sides)
    border = pick(_BORDERS, generator)
    A, actual = (Convolution(sides, k, border) for k in (kernel, other_kernel(kernel, generator)))
    snr_db = _snr(20, 48, generator, noiseless=0.03)
    return Instrument(A, snr_db, in_colour=in_colour, actual=actual)


def _points(sides: tuple[int, int], _: bool, generator: torch.Generator) -> Instrument:
    """A telescope or a microscope, which counts photons."""
    is_focused = chance(0.85, generator)
    width = log_uniform(0.7, 2.2, generator)
    kernel = within(
        gaussian_kernel(generator, width) if is_focused else disc_kernel(generator), sides
    )
    A = Convolution(sides, kernel, pick(_BORDERS, generator))
    return Instrument(A, uniform(18, 52, generator), sees_points=True, has_uneven_noise=True)


def _downsampling(
    sides: tuple[int, int], in_colour: bool, generator: torch.Generator
) -> Instrument:
    factor = pick((2, 2, 2, 3, 4), generator)
    gaussian = gaussian_kernel(generator, factor * uniform(0.25, 0.7, generator))
    kernel = pick((gaussian, gaussian, cubic_kernel(factor), None), generator)
    kernel = None if kernel is None else within(kernel, sides)
    border = pick(("wrap", "wrap", "open"), generator)
    actual = None
    if kernel is not None:
        actual = Downsampling(sides, factor, other_kernel(kernel, generator), border)
    A = Downsampling(sides, factor, kernel, border)
    return Instrument(A, _snr(24, 54, generator), in_colour=in_colour, actual=actual)


def _pixels(sides: tuple[int, int], in_colour: bool, generator: torch.Generator) -> Instrument:
    if in_colour and chance(0.5, generator):
        A = MaskedPixels(colour_mask(sides, generator))
    else:
        A = MaskedPixels(pixel_mask(sides, generator))
    return Instrument(A, _snr(20, 60, generator), in_colour=in_colour)


def _noise(sides: tuple[int, int], in_colour: bool, generator: torch.Generator) -> Instrument:
    A = MaskedPixels(torch.ones(sides))
    return Instrument(A, _snr(6, 36, generator, noiseless=0.03), 0.2, in_colour)


def _stated_snr(data: ImageSettings, generator: torch.Generator) -> float | None:
    return _snr(data.snr_db[0], data.snr_db[1], generator, 1 - data.noisy_share)


def _snr(
    low: float, high: float, generator: torch.Generator, noiseless: float = _NOISELESS
) -> float | None:
    return None if chance(noiseless, generator) else uniform(low, high, generator)


_OTHERS: dict[str, Callable[[tuple[int, int], bool, torch.Generator], Instrument]] = {
    "coils": _coils,
    "ct": _ct,
    "blur": _blur,
    "downsampling": _downsampling,
    "pixels": _pixels,
    "noise": _noise,
    "points": _points,
}
