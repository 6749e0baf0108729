"""The arguments of `recover`, but for A, y and what describes the measurement."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from tqdm import tqdm

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.checks import check_choice, check_count, check_number
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.priors.base import Prior, check_prior, unscaled
from unfolded_vamp.priors.network_prior import is_separable
from unfolded_vamp.recovery.extension import Basis, Extension, ModelExtension


@dataclass
class Settings:
    """The arguments of `recover` that its solvers need, checked.

    Attributes:
        prior: as given. One that leaves something open is replaced once that is fitted.
        snapshots: how many signals in a row share a support.
        single: whether y came in single precision.
        basis: whose coefficients x is, if `bands` are its subbands.
        extension: the basis or the prior, if it brings solvers and checks of its own.
    """

    prior: Prior | None = None
    model: UnfoldedVAMP | None = None
    nonnegative: bool = False
    joint: bool = False
    max_iter: int = 300
    tol: float = 1e-3
    seed: int = 0
    single: bool = False
    snapshots: int = 1
    bands: Bands | None = None
    basis: Basis | None = None
    image_shape: tuple[int, ...] | None = None
    frame: tuple[slice, ...] = ()  # the part of that image which the user wants
    extension: Extension | None = None
    bar: "tqdm | None" = None

    def __post_init__(self) -> None:
        check_choice("nonnegative", self.nonnegative, (False, True))
        check_choice("joint", self.joint, (False, True))
        self.max_iter = check_count("max_iter", self.max_iter)
        self.tol = check_number("tol", self.tol, above=0)
        self.seed = check_count("seed", self.seed, at_least=0)
        if self.prior is not None:
            check_prior(self.prior)
        self.model = uncompiled(self.model)
        if not isinstance(self.model, UnfoldedVAMP | None):
            raise InputTypeError(
                "model must be an UnfoldedVAMP, from load_checkpoint or load_pretrained."
            )
        prior = self.prior or (None if self.model is None else self.model.prior)
        if prior is not None and isinstance(inner := unscaled(prior), Extension):
            self.extension = inner
        is_given = self.prior is not None or self.model is not None
        if self.nonnegative and is_given and self.model_extension is None:
            raise InputError(
                "A given prior or model is used as it is, so leave out either that or nonnegative. "
                "ScaleMixture(nonnegative=True) is a prior for such signals."
            )

    @property
    def has_open_prior(self) -> bool:
        return self.prior is not None and self.prior.needs_fitting

    @property
    def has_denoiser(self) -> bool:
        """Whether the prior acts on whole images, so that checks of a support do not apply."""
        prior = self.prior or (None if self.model is None else self.model.prior)
        return prior is not None and not is_separable(prior)

    @property
    def model_extension(self) -> ModelExtension | None:
        """The model's prior, if that runs the model in a way of its own."""
        prior = None if self.model is None else self.model.prior
        return prior if isinstance(prior, ModelExtension) else None

    @contextmanager
    def progress_bar(self, delay: float | None) -> Iterator[None]:
        """Show one after so many seconds, or none."""
        bar = (
            None
            if delay is None
            else progress_bar(total=0, unit=" signals", delay=delay, leave=False, miniters=0)
        )
        with nullcontext() if bar is None else bar as self.bar:
            yield

    def announce(self, method: str, signals: int) -> None:
        """Add work to the bar."""
        if self.bar is not None:
            self.bar.total = (self.bar.total or 0) + signals
            self.bar.set_description_str(method, refresh=False)

    def advance(self, signals: int = 0) -> None:
        """Count finished signals on the bar. With 0, it only shows that work goes on."""
        if self.bar is not None:
            self.bar.update(signals)
