"""What defines a synthetic experiment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from unfolded_vamp.core.checks import check_choice, check_count, check_each, check_number
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import DECIBELS, check_dense
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.likelihoods.base import Likelihood, check_likelihood
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian

DEFAULT_DENSITY = 0.05  # of synthetic signals on a user's own matrix


@dataclass(frozen=True)
class DataSettings:
    """The keys of `data.*`, which conf/data/reference.yaml explains. Defaults are the paper's."""

    N: int = 258
    M: int = 129
    s: int = 12
    exact_support: bool = True
    prior: Prior | None = None
    complex: bool = False
    noise_var: float | None = paper.NOISE_VAR
    snr_db: float | None = None
    entries: str = "gaussian"
    mean: float = 0.0
    correlation: float = 0.0
    condition_number: float | None = None
    power_profile: float = 0.2
    matrix_seed: int | None = None
    top_s: bool = True
    blur: float | None = None
    shape: Sequence[int] | None = None
    likelihood: Likelihood | None = None
    snapshots: int = 1

    def __post_init__(self) -> None:
        check_dense(check_count("data.M", self.M), check_count("data.N", self.N))
        if check_count("data.s", self.s) > self.N:
            raise InputError(f"data.s must be at most data.N = {self.N}, not {self.s}.")
        for name in ("exact_support", "complex", "top_s"):
            check_choice(f"data.{name}", getattr(self, name), (False, True))
        if not isinstance(self.prior, Prior | None):
            raise InputTypeError("data.prior must be null, or have a _target_ that names a Prior.")
        check_likelihood(self.likelihood)
        has_support = self.prior is None or type(self.prior) is BernoulliGaussian
        if check_count("data.snapshots", self.snapshots) > 1 and not has_support:
            raise InputError("data.snapshots share a support: give a BernoulliGaussian data.prior.")
        if (self.noise_var is None) == (self.snr_db is None):
            raise InputError("Set one of data.noise_var and data.snr_db, and leave the other null.")
        if self.noise_var is not None:
            check_number("data.noise_var", self.noise_var, at_least=0)
        else:
            check_number("data.snr_db", self.snr_db, **DECIBELS)
        check_choice("data.entries", self.entries, ("gaussian", "binary"))
        check_number("data.mean", self.mean)
        check_number("data.correlation", self.correlation, above=-1, below=1)
        check_number("data.power_profile", self.power_profile, above=0, at_most=1)
        if self.condition_number is not None:
            check_number("data.condition_number", self.condition_number, at_least=1)
        if self.blur is not None:
            check_number("data.blur", self.blur, above=0)
        if self.shape is not None:
            check_each("data.shape", self.shape, check_count)
            if len(self.shape) != 2 or math.prod(self.shape) != self.N:
                raise InputError(f"data.shape must be [rows,columns], with {self.N} pixels in all.")
        if self.matrix_seed is not None:
            check_count("data.matrix_seed", self.matrix_seed, at_least=0)

    @property
    def is_papers(self) -> bool:
        """Whether this is the paper's experiment. The noise may be rounded to three digits."""
        close = math.isclose(self.noise_var or 0, paper.NOISE_VAR, rel_tol=3e-3)
        return close and replace(self, noise_var=paper.NOISE_VAR) == DataSettings()
