"""The unfolded network."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.network.checks import all_finite, any_true, check_choice, check_count
from unfolded_vamp.network.chunks import Batch
from unfolded_vamp.network.layer import State, Step, VAMPLayer, schedule
from unfolded_vamp.network.limits import MAX_LAYERS
from unfolded_vamp.network.matrix import Matrix, PreparedMatrix
from unfolded_vamp.network.priors import Prior
from unfolded_vamp.network.problem import Problem

VARIANCES = ("average", "individual")


class Estimate(NamedTuple):
    """The posterior of every entry of x, in the batch shape of y.

    Attributes:
        mean: the estimate of x.
        variance: its expected squared error, per entry also with average variances.
        support_probability: the probability that an entry is not zero.
        layer_means: with `all_layers=True`, the mean after each layer, along a new first axis.
    """

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    layer_means: Tensor | None = None


class UnfoldedVAMP(nn.Module):
    """VAMP as a stack of layers, each with a learnable damping d and fraction e.

    Args:
        prior: the distribution of one entry of x.
        layers: the number of iterations.
        variances: "average" (two matrix products per layer) or "individual" (a factorisation).
        damping: "cNLE", "oNLE", "oLE", or "none", which ignores d.
        d: in (0, 1], where 1 is no damping. One number, or one per layer.
        e: above 0, where 1 is standard VAMP. One number, or one per layer.
        equalize: whether to work on A with columns of equal norm.
        clipping: what to do where the last step's precision turns negative. "paper" clips it;
            "matched" avoids it while keeping the denoiser's mean, which has no jumps.

    Attributes:
        trained_shape: the shape (M, N) of the user's matrix that it was trained on, or None.
    """

    def __init__(
        self,
        prior: Prior,
        layers: int = 20,
        variances: str = "average",
        damping: str = "cNLE",
        d: float | Sequence[float] | Tensor = 0.53,
        e: float | Sequence[float] | Tensor = 0.64,
        equalize: bool = False,
        clipping: str = "paper",
    ) -> None:
        super().__init__()
        if not isinstance(prior, Prior):
            raise TypeError("prior must be a Prior, such as BernoulliGaussian(rho=0.05).")
        check_count("layers", layers, at_most=MAX_LAYERS)
        check_choice("variances", variances, VARIANCES)
        check_choice("equalize", equalize, (False, True))
        self.prior, self.variances, self.equalize = prior, variances, equalize
        self.damping, self.clipping = damping, clipping
        self.trained_shape: tuple[int, int] | None = None
        pairs = zip(_per_layer("d", d, layers), _per_layer("e", e, layers), strict=True)
        self.layers = nn.ModuleList(VAMPLayer(*pair, damping, clipping) for pair in pairs)

    @property
    def d(self) -> Tensor:
        """The damping of each layer."""
        return self._schedule()[0]

    @property
    def e(self) -> Tensor:
        """The fraction of each layer."""
        return self._schedule()[1]

    @staticmethod
    def prepare(A: Tensor) -> PreparedMatrix:
        """Wrap A so that its decomposition is kept for later calls, of this or another network."""
        return PreparedMatrix(A)

    def forward(
        self, A: Matrix, y: Tensor, noise_var: float | Tensor, all_layers: bool = False
    ) -> Estimate:
        """Estimate x from y = A x + n, in the dtype and on the device of the inputs.

        Args:
            A: shape (M, N) or (B, M, N); or the result of `prepare`; or an operator.
            y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices.
            noise_var: the variance of n. One number, or one per signal.
            all_layers: whether to fill `layer_means`.

        Raises:
            FloatingPointError: if the estimate is not finite. A finite one that diverged warns.
        """
        batch = Batch(A, y, self.prior.is_complex)
        estimate = self.run(batch, noise_var, all_layers)
        if not (all_finite(estimate.mean) and all_finite(estimate.variance)):
            raise FloatingPointError(
                "The estimate is not finite. Use float64, a smaller d or units nearer to 1; "
                "recover(A, y) does all of that."
            )
        if any_true(diverged := batch.contradicts(estimate.mean, noise_var)):
            warnings.warn(
                f"{int(diverged.sum())} of {diverged.numel()} estimates diverged: they fit y worse "
                "than x = 0 does. Use a smaller d, or recover(A, y), which adapts it.",
                RuntimeWarning,
                stacklevel=4,
            )
        return estimate

    def run(
        self,
        batch: Batch,
        noise_var: float | Tensor,
        all_layers: bool = False,
        pairs: tuple[Tensor, Tensor] | None = None,
    ) -> Estimate:
        """`forward` without its checks of the result."""
        y, shape, last = batch.y, (*batch.y.shape[:2], batch.N), len(self.layers) - 1
        whole = (y.new_empty(shape), y.real.new_empty(shape), y.real.new_empty(shape))
        means = y.new_empty(last + 1, *shape) if all_layers else None
        # Where no gradient is wanted, inference mode also saves autograd's bookkeeping.
        with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
            for place, k, step in self.steps(batch, noise_var, pairs):
                if means is not None:
                    means[k][place] = step.posterior.mean
                if k == last:
                    for target, part in zip(whole, step.posterior, strict=True):
                        target[place] = part

        shape = (*batch.shape, batch.N)
        mean, variance, support = (part.view(shape) for part in whole)
        return Estimate(mean, variance, support, None if means is None else means.view(-1, *shape))

    def steps(
        self, batch: Batch, noise_var: float | Tensor, pairs: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[tuple[tuple[slice, slice], int, Step]]:
        """For each chunk and layer: the chunk's place in the batch, the layer's index and its step.

        `pairs`, of shape (B, S, 1) each, replaces the schedule by one d and e per signal.
        """
        y, average = batch.y, self.variances == "average"
        noise_var = batch.per_signal("noise_var", noise_var)
        # The paper's clipping bounds presume entries near 1. Far from there, they move along.
        unit = 1.0 if 1e-4 <= self.prior.energy <= 1e4 else self.prior.energy**0.5
        options: dict[str, Any] = {"average": average, "equalize": self.equalize, "unit": unit}
        d, e = (part.to(noise_var).unbind() for part in self._schedule())
        for place, A in batch.chunks(average):
            problem = Problem(A, y[place], noise_var[place], self.prior, **options)
            if pairs is not None:
                d, e = ((part[place],) * len(self.layers) for part in pairs)
            state = State.initial(problem)
            for k, layer in enumerate(self.layers):
                step = layer(state, problem, d[k], e[k])
                state = step.state
                yield place, k, step

    def _schedule(self) -> tuple[Tensor, Tensor]:
        return schedule(cast(list[VAMPLayer], list(self.layers)))

    def extra_repr(self) -> str:
        return f"prior={self.prior}, variances={self.variances}, equalize={self.equalize}"


def _per_layer(name: str, values: Any, layers: int) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence):
        return [values] * layers
    if len(values) != layers:
        raise ValueError(
            f"{name} has {len(values)} values for {layers} layers: give 1 or {layers}."
        )
    return list(values)
