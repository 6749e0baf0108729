"""The keys of `data.*` for the task `images`, which conf/data/images.yaml explains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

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

INSTRUMENTS = ("compressed", "coils", "ct", "blur", "downsampling", "pixels", "noise")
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

    def __post_init__(self) -> None:
        check_count("data.crop", self.crop, at_least=24, at_most=512)
        object.__setattr__(self, "ratio", check_range("data.ratio", self.ratio, above=0, at_most=1))
        object.__setattr__(self, "snr_db", check_range("data.snr_db", self.snr_db, **DECIBELS))
        for name in ("fourier_share", "noisy_share", "colour_share", "drawn_share"):
            check_number(f"data.{name}", getattr(self, name), at_least=0, at_most=1)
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
