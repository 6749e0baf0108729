"""Problems drawn on the fly, each batch from (seed, stream, index) alone."""

import copy
import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.random import (
    MIN_EXAMPLES,
    correlate_columns,
    split_examples,
    stream_generator,
)
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian

_SAMPLE = 10_000  # synthetic signals that stand in for examples,
_SAMPLE_ENTRIES = 2**23  # or fewer where they are long


class ProblemSource:
    """An experiment. The streams "train", "validation" and "test" share no random numbers.

    Args:
        data: the settings.
        seed: decides every draw.
        matrix: the user's own (M, N) matrix, in place of random ones.
        examples: the user's own (count, N) signals, which are split among the streams.
        basis: a dictionary (N, atoms) in which the signals are sparse.

    With `data.snapshots`, so many signals in a row share a support, and every count is of groups.
    """

    basis: Tensor | None = None

    def __init__(
        self,
        data: DataSettings,
        seed: int = 0,
        matrix: Tensor | None = None,
        examples: Tensor | None = None,
        basis: Tensor | None = None,
    ) -> None:
        self.data = data
        self.seed = check_count("seed", seed, at_least=0)
        self.own_matrix = matrix
        self.examples = examples
        is_complex = data.complex or (data.prior is not None and data.prior.is_complex)
        is_complex |= any(
            part.is_complex() for part in (matrix, examples, basis) if part is not None
        )
        self.dtype = torch.complex64 if is_complex else torch.float32
        self.basis = basis
        if matrix is None and data.matrix_seed is not None:
            matrix = draw_matrices(data, 1, stream_generator(data.matrix_seed, "matrix"))[0]
        self.matrix = None if matrix is None else matrix.to(self.dtype)

        self.prior: Prior = data.prior or BernoulliGaussian(min(1.0, data.s / self.atoms))
        self.pools: dict[str, Tensor] = {}
        if examples is not None:
            groups = examples.to(self.dtype).reshape(-1, data.snapshots * data.N)
            pools = split_examples(groups, "example signals", "data.signals")
            self.pools = {stream: pool.view(-1, data.N) for stream, pool in pools.items()}
            self.prior = data.prior or _fitted_prior(self.pools["train"])
        self.noise_var = data.noise_var or 0.0
        if data.snr_db is not None:
            self.noise_var = self.clean_power / 10 ** (data.snr_db / 10)

    @property
    def atoms(self) -> int:
        """How many coefficients a signal has."""
        return self.data.N if self.basis is None else self.basis.shape[1]

    @property
    def detects(self) -> bool:
        """Whether the tables say which entries each method takes for active."""
        return self.data.snapshots > 1 and self.basis is None

    @property
    def clean_power(self) -> float:
        """The expected power of one entry of A x."""
        A = self.matrix
        if self.basis is not None and not self.pools:  # then the prior is about the coefficients
            A = self.basis if A is None else A @ self.basis.to(A)
        gain = self.data.N if A is None else float(power(A).double().sum())
        return gain * self.prior.energy / self.data.M

    @property
    def snr_db(self) -> float:
        """E‖A x‖² / E‖n‖² in dB, however the noise was given."""
        if not self.noise_var:
            return math.inf
        return 10 * math.log10(max(self.clean_power / self.noise_var, 1e-10))

    @property
    def is_papers(self) -> bool:
        return self.data.is_papers and self.own_matrix is None and self.basis is None

    @property
    def top_s(self) -> int | None:
        """How many entries of an estimate are kept for scoring; None for all, as with examples."""
        return self.data.s if self.data.top_s and not self.pools and self.basis is None else None

    def training_signals(self) -> Tensor:
        """The examples that training sees, or else a sample of the synthetic signals."""
        if self.pools:
            return self.pools["train"]
        count = max(
            MIN_EXAMPLES, min(_SAMPLE, _SAMPLE_ENTRIES // self.data.N) // self.data.snapshots
        )
        return self._signals(count, stream_generator(self.seed, "sample"))

    def measure(self, x: Tensor) -> Tensor:
        """Measurements (S, M) of the signals x, on one of the training's matrices."""
        generator = stream_generator(self.seed, "sample", 1)
        A = draw_matrices(self.data, 1, generator)[0] if self.matrix is None else self.matrix
        noise = torch.randn(len(x), self.data.M, generator=generator, dtype=self.dtype)
        return self._read(x @ A.to(x).mT + self.noise_var**0.5 * noise, generator)

    def changed(self, **settings: float | None) -> "ProblemSource":
        """The same experiment and seed, with other settings."""
        data = replace(self.data, **settings)  # type: ignore[arg-type]
        if data == self.data:  # which saves the split of the examples, and the fit of their prior
            return self
        return ProblemSource(data, self.seed, self.own_matrix, self.examples, self.basis)

    def at_snr(self, snr_db: float) -> "ProblemSource":
        """The same signals and matrices, with other noise. Infinity stands for none."""
        other = copy.copy(self)
        other.noise_var = self.clean_power / 10 ** (snr_db / 10)
        other.data = replace(self.data, noise_var=other.noise_var, snr_db=None)
        return other

    def available(self, stream: str, wanted: int) -> int:
        """`wanted`, or fewer if the stream has fewer example signals: none is scored twice."""
        return min(wanted, len(self.pools[stream]) // self.data.snapshots) if self.pools else wanted

    def draw(self, stream: str, index: int, matrices: int, signals: int, rank: int = 0) -> Batch:
        """Batch number `index` of a stream. A fixed matrix carries all its signals."""
        generator = stream_generator(self.seed, stream, index, rank)
        return self.drawn_by(generator, stream, index, matrices, signals)

    def drawn_by(
        self, generator: torch.Generator, stream: str, index: int, matrices: int, signals: int
    ) -> Batch:
        """The same from this generator. `index` places the batch among held-out examples."""
        if self.matrix is None:
            A = draw_matrices(self.data, matrices, generator).to(self.dtype)
        else:
            A = self.matrix[None]
            signals *= matrices
            matrices = 1
        x = self._drawn(stream, index, matrices * signals, generator)
        x = x.view(matrices, -1, self.data.N)
        noise = torch.randn(*x.shape[:2], self.data.M, generator=generator, dtype=self.dtype)
        y = self._read(x @ A.mT + self.noise_var**0.5 * noise, generator)
        return Batch(A, y, x, self.noise_var, self.data.snapshots)

    def signals(self, stream: str, index: int, count: int, rank: int = 0) -> Tensor:
        """Batch number `index` of a stream, for someone else to measure."""
        return self._drawn(stream, index, count, stream_generator(self.seed, stream, index, rank))

    def fixed_matrix(self) -> Tensor:
        """The fixed matrix, or else one of the family."""
        if self.matrix is not None:
            return self.matrix
        return draw_matrices(self.data, 1, stream_generator(self.seed, "matrix"))[0].to(self.dtype)

    def with_matrix(self, matrix: Tensor) -> "ProblemSource":
        return ProblemSource(self.data, self.seed, matrix, self.examples, self.basis)

    def _drawn(self, stream: str, index: int, count: int, generator: torch.Generator) -> Tensor:
        if not self.pools:
            x = self._signals(count, generator)
        else:
            groups = self.pools[stream].view(-1, self.data.snapshots, self.data.N)
            places = (torch.arange(count) + index * count) % len(groups)
            if stream == "train":
                places = torch.randint(len(groups), (count,), generator=generator)
            x = groups[places].flatten(0, 1)
        if self.data.likelihood is not None and self.data.likelihood.scale_free:
            x = x * (self.data.N * self.prior.energy / energy(x)).sqrt()  # y cannot tell the norm
        return x

    def _read(self, z: Tensor, generator: torch.Generator) -> Tensor:
        likelihood = self.data.likelihood
        return z if likelihood is None else likelihood.sample(z, generator)

    @torch.no_grad()
    def _signals(self, count: int, generator: torch.Generator) -> Tensor:
        x = self._coefficients(count, generator)
        if self.data.snapshots > 1:
            variance = cast(BernoulliGaussian, self.prior).variance
            shape = (count, self.data.snapshots, self.atoms)
            values = BernoulliGaussian(1.0, variance).sample(shape, generator, self.dtype)
            x = (values * (x != 0)[:, None]).flatten(0, 1)
        return x if self.basis is None else x @ self.basis.to(x).mT

    def _coefficients(self, count: int, generator: torch.Generator) -> Tensor:
        N = self.atoms
        s = min(self.data.s, N)
        if self.data.prior is None and self.data.exact_support:
            support = torch.rand(count, N, generator=generator).topk(s).indices
            values = torch.randn(count, s, generator=generator, dtype=self.dtype)
            return torch.zeros(count, N, dtype=self.dtype).scatter_(1, support, values)
        x = self.prior.sample((count, N), generator, self.dtype)
        for _ in range(1000):  # the score divides by ‖x‖², so x = 0 is drawn again
            empty = ~x.any(1)
            if not empty.any():
                return x
            x[empty] = self.prior.sample((int(empty.sum()), N), generator, self.dtype)
        raise InputError(f"{self.prior} hardly ever draws a non-zero entry: make it denser.")


def _fitted_prior(examples: Tensor) -> BernoulliGaussian:
    """Take as non-zero the fewest entries that hold 99.99% of the energy."""
    energies = power(examples).double().flatten().sort(descending=True).values
    active = int((energies.cumsum(0) < 0.9999 * energies.sum()).sum()) + 1
    return BernoulliGaussian(active / len(energies), float(energies.sum()) / active)


def draw_matrices(data: DataSettings, count: int, generator: torch.Generator) -> Tensor:
    """`count` matrices of the configured family, each scaled to ‖A‖_F = √N."""
    shape = (count, data.M, data.N)
    dtype = torch.complex64 if data.complex else torch.float32
    if data.blur is not None:
        offsets = torch.linspace(0, data.N - 1, data.M)[:, None] - torch.arange(data.N)
        kernel = (-0.5 * (offsets / data.blur).square()).clamp_min(-40).exp()  # no denormal numbers
        A = kernel.to(dtype).repeat(count, 1, 1)
    elif data.entries == "binary":
        A = torch.randint(2, shape, generator=generator).to(dtype)
    else:
        A = torch.randn(shape, generator=generator, dtype=dtype)
    if data.correlation:
        correlate_columns(A, data.correlation)
    if data.mean:
        A += data.mean
    if data.condition_number is not None:
        U, _, Vh = torch.linalg.svd(A, full_matrices=False)
        A = U * torch.logspace(0, -math.log10(data.condition_number), len(Vh[0])) @ Vh
    if data.power_profile < 1:
        amplitudes = data.power_profile ** torch.linspace(0, 0.5, data.N)
        A *= amplitudes[torch.rand(count, 1, data.N, generator=generator).argsort(-1)]
    norms = torch.linalg.matrix_norm(A, keepdim=True)
    return A.mul_(math.sqrt(data.N) / torch.where(norms > 0, norms, 1))
