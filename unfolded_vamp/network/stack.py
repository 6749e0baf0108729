"""The unfolded network."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core import backend
from unfolded_vamp.core.checks import check_choice, check_count, check_shape
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.core.tracing import any_transformed, is_traced, traced
from unfolded_vamp.likelihoods.base import Likelihood, check_likelihood
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network import soundness, switches
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.compiled import Plan, layer_table
from unfolded_vamp.network.estimate import Estimate, with_details
from unfolded_vamp.network.estimators import NEAR_ONE, Estimators
from unfolded_vamp.network.kernel_types import Array
from unfolded_vamp.network.layer import CHOICES, State, Step, VAMPLayer, check_layers
from unfolded_vamp.network.layer import schedule as schedule_of
from unfolded_vamp.network.pinning import NETWORKS
from unfolded_vamp.network.posing import Posed, posed
from unfolded_vamp.network.traced import run_traced
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.prepared import Prepared
from unfolded_vamp.priors.base import Prior, check_prior

_PAPERS_PAIR = (0.53, 0.64)  # its best d and e for average variances and cNLE
# An alphabet's denoiser adds little precision at first. With e < 1, or damped towards the layer
# before as by cNLE, it ends below its own input, and the extrinsic precision turns negative.
_FOR_QAM = (0.1, 1.0, "oNLE", "matched")
_KERNEL = "unfolded_vamp.network.kernel:layers"


def _of_layers(name: str, meaning: str) -> Any:
    """A network's attribute that reads and writes this setting of all its layers."""

    def read(network: "UnfoldedVAMP") -> Any:
        values = [getattr(layer, name) for layer in network.layers]
        return values[0] if len(set(values)) == 1 else values

    def write(network: "UnfoldedVAMP", values: Any) -> None:
        values = _per_layer(name, values, len(network.layers))
        for value in values:  # all of them first, so that a refusal changes nothing
            check_choice(name, value, CHOICES[name])
        for layer, value in zip(network.layers, values, strict=True):
            setattr(layer, name, value)

    return property(read, write, doc=f"{meaning}, or each one's if they differ.")


class UnfoldedVAMP(nn.Module):
    """VAMP as a stack of layers, each with a learnable damping d and fraction e.

    Args:
        prior: the distribution of one entry of x.
        layers: the number of iterations, or a list of your own `VAMPLayer`s. These keep their d, e,
            damping and clipping, unless you give them here.
        variances: "average", the default, takes two matrix products per layer, and "individual"
            a factorisation.
        damping: "cNLE" (the default), "oNLE", "oLE", or "none", which ignores d.
        d: in (0, 1], where 1 is no damping. One number, or one per layer; by default 0.53.
        e: above 0, where 1 is standard VAMP. One number, or one per layer; by default 0.64.
        equalize: whether to work on A with columns of equal norm.
        clipping: what to do where the last step leaves little precision or none. "guarded", the
            default, falls back on the step of standard VAMP there, which keeps the layers from
            diverging on well measured signals. "paper" is the paper's literal algorithm, and only
            clips a negative precision. "matched" avoids one while keeping the denoiser's mean.
        frozen: "d" or "e" keeps its values while the other one is trained.
        likelihood: the measurement model that turns A x + n into y, if there is one.

    With `Discrete.qam`, the defaults are "individual", "oNLE", d = 0.1, e = 1 and "matched".

    Each argument but `layers`, `d` and `e` is also an attribute that may be assigned.

    Attributes:
        trained_shape: the shape (M, N) of the user's matrix that it was trained on, or None.
        trained_matrix: the A that was learned together with it, or None.
        calibration: what its training found on validation signals, for `recover`; or None.
    """

    calibration: Calibration | None = None
    likelihood: Likelihood | None = None
    trained_matrix: Tensor | None = None
    damping = _of_layers("damping", "The layers' kind of damping")
    clipping = _of_layers("clipping", "The layers' kind of clipping")
    frozen = _of_layers("frozen", "Which of d and e the layers keep out of training")

    def __init__(
        self,
        prior: Prior,
        layers: int | Sequence[VAMPLayer] = 20,
        variances: str | None = None,
        damping: str | Sequence[str] | None = None,
        d: float | Sequence[float] | Tensor | None = None,
        e: float | Sequence[float] | Tensor | None = None,
        equalize: bool = False,
        clipping: str | Sequence[str] | None = None,
        frozen: str | Sequence[str | None] | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        super().__init__()
        check_prior(prior)
        if not isinstance(layers, list | tuple | nn.ModuleList):
            count = check_count("layers", layers, at_most=MAX_LAYERS)
            layers = [VAMPLayer(*(_FOR_QAM if prior.bits else _PAPERS_PAIR)) for _ in range(count)]
        self.layers = nn.ModuleList(check_layers(layers))
        if d is not None or e is not None:
            starts = [_per_layer(name, given, len(layers)) for name, given in (("d", d), ("e", e))]
            for layer, own_d, own_e in zip(layers, *starts, strict=True):
                layer.restart(
                    _value(layer, "d") if d is None else own_d,
                    _value(layer, "e") if e is None else own_e,
                )
        self.prior = prior
        self.variances = (
            ("individual" if prior.bits else "average") if variances is None else variances
        )
        self.equalize = equalize
        for name, value in (("damping", damping), ("clipping", clipping), ("frozen", frozen)):
            if value is not None:
                setattr(self, name, value)
        self.likelihood = likelihood
        self.trained_shape: tuple[int, int] | None = None
        switches.add_to_state_dict(self)
        NETWORKS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        switches.add_to_state_dict(self)  # which pickles up to version 0.2 lack
        NETWORKS[id(self)] = self

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that is assigned is checked like an argument of the constructor."""
        if name == "prior":
            check_prior(value)
            vars(self).pop("calibration", None)  # it was measured with the old prior
            if isinstance(getattr(self, "prior", None), nn.Module) and not isinstance(
                value, nn.Module
            ):
                del self.prior  # or only another module could take its place
        elif name == "likelihood":
            check_likelihood(value)
        elif name == "trained_shape" and value is not None:
            value = check_shape(value)
        elif name in ("variances", "equalize"):
            check_choice(name, value, switches.SWITCHES[name])
        super().__setattr__(name, value)

    @property
    def d(self) -> Tensor:
        """The damping of each layer."""
        return self._schedule()[0]

    @property
    def e(self) -> Tensor:
        """The fraction of each layer."""
        return self._schedule()[1]

    @property
    def has_own_layers(self) -> bool:
        return not all(layer.is_plain for layer in check_layers(self.layers))

    @staticmethod
    def prepare(A: Any) -> Operator:
        """Wrap A so that its decomposition is cached for later calls, of any network or `recover`.

        If A changes in place, the next call decomposes it again.
        """
        return Prepared(A)

    def forward(
        self, A: Any, y: Any, noise_var: float | Tensor, all_layers: bool = False
    ) -> Estimate:
        """Estimate x from y = A x + n, in the dtype and on the device of the inputs.

        Args:
            A: shape (M, N) or (B, M, N), in any form that `as_operator` takes, or from `prepare`.
            y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices. With a list of
                operators also (B, M), or a list if their M differ.
            noise_var: the variance of n. One number, or one per signal.
            all_layers: whether to fill `layer_means`.

        Raises:
            FloatingPointError: if the estimate is not finite.

        Warns:
            RecoveryWarning: once, if the estimate's `explains_y` is False for any signal.
        """
        table = self._layer_table()
        is_known = table is not None and not isinstance(self.prior, nn.Module)  # to be plain
        if not is_traced() and any_transformed(
            [A, y, noise_var, *(() if is_known else self.parameters())]
        ):
            with traced(True):
                return self.forward(A, y, noise_var, all_layers)
        if is_traced() and getattr(A, "pinnable", False):
            with full_precision(y.device.type):
                posterior, layer_means = run_traced(self, A, y, noise_var, all_layers)
            return Estimate(*posterior, layer_means)
        with full_precision(y.device.type if isinstance(y, Tensor) else "cpu"):
            batch = Batch(A, y, self.prior.needs_complex)
            if self.likelihood is not None:
                batch.check_reading(self.likelihood)
            backend.note_backend("torch")
            estimate = self._run_by(table, batch, noise_var, all_layers)
            if is_traced():  # a graph may not branch on values
                return estimate
            if estimate.explains_y is None:  # the kernel checks its own results
                sound = self._sound_signals(batch, estimate, noise_var)
                estimate = with_details(estimate, explains_y=sound)
            is_training = self.training and estimate.mean.requires_grad
            soundness.report(batch, estimate, noise_var, is_training)
        return estimate

    def run_fastest(self, batch: Batch, noise_var: float | Tensor, all_layers: bool) -> Estimate:
        """`run`, or the compiled kernel in its place."""
        return self._run_by(self._layer_table(), batch, noise_var, all_layers)

    def _layer_table(self) -> Array | None:
        return layer_table(self.layers) if type(self) is UnfoldedVAMP else None

    def _run_by(
        self, table: Array | None, batch: Batch, noise_var: float | Tensor, all_layers: bool
    ) -> Estimate:
        if table is None or (plan := Plan.of(self, table, batch, noise_var)) is None:
            return self.run(batch, noise_var, all_layers)
        if kernel := backend.compiled(_KERNEL, batch.y.dtype, plan.seconds(batch)):
            return plan.run(kernel, batch, noise_var, all_layers)
        with backend.counted(_KERNEL, batch.y.dtype):
            return self.run(batch, noise_var, all_layers)

    def run(
        self,
        batch: Batch,
        noise_var: float | Tensor,
        all_layers: bool = False,
        schedule: Tensor | None = None,
    ) -> Estimate:
        """`forward` without its checks of the result."""
        prior = self.prior
        is_real = batch.A.real_domain or prior.is_image_network
        is_real |= bool(prior.bits) and not prior.is_complex
        y = batch.y.real if is_real else batch.y
        shape = (*y.shape[:2], batch.N)
        last = len(self.layers) - 1
        whole = [y.new_empty(shape), y.real.new_empty(shape), y.real.new_empty(shape)]
        if bits := prior.bits if y.is_complex() else prior.at_layer(0).bits:
            whole.append(y.real.new_empty(*shape, bits))
        means = y.new_empty(last + 1, *shape) if all_layers else None
        of_chunk: list[Tensor] = []
        # Where no gradient is wanted, inference mode also saves autograd's bookkeeping.
        mode = nullcontext() if torch.is_grad_enabled() else torch.inference_mode()
        with mode, full_precision(y.device.type):
            for place, k, step in self.steps(batch, noise_var, schedule, all_layers):
                if all_layers:
                    of_chunk.append(step.posterior.mean)
                if k < last:
                    continue
                for target, part in zip(whole, step.posterior, strict=True):
                    target[place] = part
                if means is not None:  # at once, since backward copies `means` for each write
                    means[:, *place] = torch.stack(of_chunk)
                    of_chunk = []

        shape = (*batch.shape, batch.N)
        mean, variance, support = (part.view(shape) for part in whole[:3])
        layer_means = None if means is None else means.view(-1, *shape)
        estimate = Estimate(mean, variance, support, layer_means)
        return with_details(estimate, llr=whole[3].view(*shape, bits)) if bits else estimate

    def steps(
        self,
        batch: Batch,
        noise_var: float | Tensor,
        schedule: Tensor | None = None,
        all_layers: bool = True,
    ) -> Iterator[tuple[tuple[slice, slice], int, Step]]:
        """For each chunk and layer: the chunk's place in the batch, the layer's index and its step.

        `schedule`, of the shape (2, layers, B, S, 1), gives each signal its own d and e.
        Without `all_layers`, only the last posterior is sure to be about x.
        """
        y = batch.y
        noise_var = batch.per_signal("noise_var", noise_var)
        unit = 1.0 if y.is_meta else self.unit()
        d, e = (part.to(noise_var).unbind() for part in self._schedule())
        for place, A in batch.chunks(self.variances == "average"):
            if schedule is not None:
                d, e = (part.unbind() for part in schedule[:, :, *place].to(noise_var))
            steps = self.unfold(
                A, y[place][..., : A.shape[-2]], noise_var[place], d, e, unit, all_layers, batch
            )
            for k, step in enumerate(steps):
                yield place, k, step

    def unfold(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        d: Sequence[Tensor],
        e: Sequence[Tensor],
        unit: float | Tensor,
        all_layers: bool,
        batch: Batch | None = None,
    ) -> Iterator[Step]:
        """The layers, one after another, on one chunk of `batch`."""
        shape = None if batch is None else batch.image_shape
        estimators, result = self.pose(A, y, noise_var, unit, shape)
        for k, step in enumerate(self.iterate(estimators, d, e)):
            if result is not None and (all_layers or k == len(self.layers) - 1):
                step = Step(step.state, result(step), step.channel, step.to_prior)
            yield step
        if batch is not None:
            batch.stalled |= estimators.linear.stalled

    def iterate(
        self, estimators: Estimators, d: Sequence[Tensor], e: Sequence[Tensor]
    ) -> Iterator[Step]:
        """The layers' steps, in the coordinates of `estimators`."""
        state = State.initial(estimators)
        for k, layer in enumerate(self.layers):
            estimators.prior = self.prior.at_layer(k)
            step = layer(state, estimators, d[k], e[k])
            state = step.state
            yield step

    def pose(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        unit: float | Tensor,
        image_shape: tuple[int, ...] | None = None,
    ) -> Posed:
        """The estimators, in the prior's own coordinates if it has such."""
        return posed(self, A, y, noise_var, unit, image_shape)

    def unit(self) -> float:
        """The paper's clipping bounds presume entries near 1. Far from there, they move along."""
        energy = 1.0 if self.prior.whitening is not None else self.prior.energy
        return 1.0 if NEAR_ONE[0] <= energy <= NEAR_ONE[1] else energy**0.5

    def with_prior(self, prior: Prior) -> "UnfoldedVAMP":
        """A network that shares these layers, and has another prior."""
        other = copy.copy(self)
        # A shallow copy would share the dict that holds the submodules.
        vars(other).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, dict)})
        other.prior = prior
        return other

    def on(self, y: Tensor) -> "UnfoldedVAMP":
        """The same network, ready for inference on y. `self` stays as it is."""
        other = self.with_prior(self.prior.working_copy(y.dtype, y.device))
        if self.has_own_layers:
            layers = copy.deepcopy(self.layers).to(y.device).eval()
            other.layers = layers.double() if y.real.dtype == torch.float64 else layers.float()
        return other

    def _sound_signals(self, batch: Batch, estimate: Estimate, noise_var: float | Tensor) -> Tensor:
        if self.likelihood is not None:
            return soundness.has_not_run_away(estimate, self.prior)
        return soundness.explains_y(batch, estimate, noise_var, soundness.leeway_of(self.prior))

    def _schedule(self) -> tuple[Tensor, Tensor]:
        return schedule_of(cast(list[VAMPLayer], list(self.layers)))

    def extra_repr(self) -> str:
        prior = "" if isinstance(self.prior, nn.Module) else f"prior={self.prior}, "
        return f"{prior}variances={self.variances}, equalize={self.equalize}"


def _value(layer: VAMPLayer, name: str) -> float:
    """An untrained layer's d or e is known in double precision."""
    return getattr(layer, name).item() if layer.shift.any() else layer.start["de".index(name)]


def _per_layer(name: str, values: Any, layers: int) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence):
        return [values] * layers
    if len(values) != layers:
        raise InputError(
            f"{name} has {len(values)} values for {layers} layers: give 1 or {layers}."
        )
    return list(values)
