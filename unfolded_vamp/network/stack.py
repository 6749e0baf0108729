"""The unfolded network: VAMP's iterations as a stack of layers, for the model y = A x + n.

A has the shape (M, N) or (B, M, N), y the shape (..., M), and the estimate the shape (..., N).
Layer k takes the state that the layer before it left, runs the steps (1) to (6) of layer.py with
its own d_k and e_k, and returns the next state. `UnfoldedVAMP.unfold` is that loop.

References: Rangan, Schniter and Fletcher, "Vector Approximate Message Passing"; and for learning
its parameters, Borgerding, Schniter and Rangan, 2017.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import check_choice, check_count, check_shape
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.likelihoods.base import Likelihood, check_likelihood
from unfolded_vamp.network import switches
from unfolded_vamp.network.backends.pinning import NETWORKS
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.controlled import ControlledEstimators
from unfolded_vamp.network.controller import Controller, is_controlled
from unfolded_vamp.network.estimators import Estimators, estimators_for
from unfolded_vamp.network.inputs import check_basis, in_basis
from unfolded_vamp.network.layer import CHOICES, VAMPLayer, check_layers
from unfolded_vamp.network.layer import schedule as schedule_of
from unfolded_vamp.network.run import call
from unfolded_vamp.network.state import Estimate, State, Step
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.prepared import Prepared
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.network_prior import at_layer, layer_defaults, needs_complex, working_copy
from unfolded_vamp.priors.preprocessing import LinearModel, Outcome, Preprocessing
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity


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
            a factorisation. "adaptive" takes individual ones where they pay, and then a controller
            sets d and e for each entry. `load_pretrained()` has a trained one.
        damping: "cNLE" (the default), "oNLE", "oLE", or "none", which ignores d.
        d: in (0, 1], where 1 is no damping. One number, or one per layer; by default 0.53.
        e: above 0, where 1 is standard VAMP. One number, or one per layer; by default 0.64.
        equalize: whether to work on A with columns of equal norm. That is the default, but for
            `clipping="paper"`, your own layers, and priors of images, symbols or example signals.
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
        controller: the module that sets d and e with adaptive variances, or None.
        basis: a dictionary (N, atoms) in which x is sparse, or None. The prior is then about the
            coefficients, and the estimate is still about x.
        finds_scale: whether a signal that is far from the prior's size gets a prior of its own.
            The shipped weights have this, until you assign a prior.
    """

    basis: Tensor | None = None
    finds_scale = False
    chose_equalize = True  # or else weights that are loaded bring their own setting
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
        equalize: bool | None = None,
        clipping: str | Sequence[str] | None = None,
        frozen: str | Sequence[str | None] | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        super().__init__()
        check_prior(prior)
        defaults = layer_defaults(prior)
        if not isinstance(layers, list | tuple | nn.ModuleList):
            count = check_count("layers", layers, at_most=MAX_LAYERS)
            layers = [VAMPLayer(*defaults[:4]) for _ in range(count)]
        self.layers = nn.ModuleList(check_layers(layers))
        if d is not None or e is not None:
            starts = [_per_layer(name, given, len(layers)) for name, given in (("d", d), ("e", e))]
            if len(set(zip(map(id, layers), *starts, strict=True))) > len(set(map(id, layers))):
                raise InputError(
                    "One layer stands in several places, and can have only one d and one e: give "
                    "one value, or separate layers, as in [MyLayer() for _ in range(20)]."
                )
            for layer, own_d, own_e in zip(layers, *starts, strict=True):
                layer.restart(
                    _value(layer, "d") if d is None else own_d,
                    _value(layer, "e") if e is None else own_e,
                )
        self.prior = prior
        self.controller: Controller | None = None
        self.variances = defaults.variances if variances is None else variances
        for name, value in (("damping", damping), ("clipping", clipping), ("frozen", frozen)):
            if value is not None:
                setattr(self, name, value)
        # A user's own layers expect beliefs about x itself.
        suits = defaults.equalize and all(type(layer) is VAMPLayer for layer in layers)
        self.equalize = suits and self.clipping != "paper" if equalize is None else equalize
        self.chose_equalize = equalize is not None
        self.likelihood = likelihood
        self.trained_shape: tuple[int, int] | None = None
        switches.add_to_state_dict(self)
        NETWORKS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        NETWORKS[id(self)] = self

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that is assigned is checked like an argument of the constructor."""
        if name == "prior":
            check_prior(value)
            vars(self).pop("calibration", None)  # it was measured with the old prior
            vars(self).pop("finds_scale", None)  # the user's own prior is obeyed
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
            if name == "equalize":
                vars(self).pop("chose_equalize", None)
            if value == "adaptive" and self.controller is None:
                self.controller = Controller()
        elif name == "basis" and value is not None:
            value = check_basis(value)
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

    @property
    def needs_complex(self) -> bool:
        """Whether a real A and y are to be taken as complex ones."""
        return needs_complex(self.prior) or (self.basis is not None and self.basis.is_complex())

    @property
    def layer_prior(self) -> Prior:
        """The prior as the layers use it."""
        prior = self.prior
        is_guess = self.finds_scale and self.likelihood is None and type(prior) is BernoulliGaussian
        return UnknownSparsity(cast(BernoulliGaussian, prior)) if is_guess else prior

    @property
    def is_plain(self) -> bool:
        """Whether no subclass can have changed what it computes."""
        return type(self) is UnfoldedVAMP

    @staticmethod
    def prepare(A: Any) -> Operator:
        """Wrap A so that its decomposition is cached for later calls, of any network or `recover`.

        If A changes in place, the next call decomposes it again.
        """
        return Prepared(A)

    def forward(
        self,
        A: Any,
        y: Any,
        noise_var: float | Tensor,
        all_layers: bool = False,
        *,
        joint: bool = False,
        schedule: Tensor | None = None,
    ) -> Estimate:
        """Estimate x from y = A x + n, in the dtype and on the device of the inputs.

        Args:
            A: shape (M, N) or (B, M, N), in any form that `as_operator` takes, or from `prepare`.
            y: shape (M,) or (S, M) for one matrix, (B, S, M) for B matrices. With a list of
                operators also (B, M), or a list if their M differ.
            noise_var: the variance of n. One number, or one per signal.
            all_layers: whether to fill `layer_means`.
            joint: whether y holds groups of L snapshots that share a support, as (L, M) or
                (groups, L, M); with B matrices, B comes first. A group has one `noise_var`.
            schedule: a d and an e for each layer and signal, as (2, layers, B, S, 1), in place of
                the layers' own. B is 1 for one matrix.

        Raises:
            FloatingPointError: if the estimate is not finite.

        Warns:
            RecoveryWarning: once, if the estimate's `explains_y` is False for any signal.
        """
        return call(self, A, y, noise_var, all_layers, joint, schedule)

    def estimators(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        image_shape: tuple[int, ...] | None = None,
        unit: float | None = None,
        place: tuple[slice, ...] = (),
        snapshots: int = 1,
        controlled: bool | None = None,
    ) -> Estimators:
        """The linear estimator and the denoiser, for y (K, S, M) and noise_var (K, S, 1).

        Args:
            unit: of the beliefs. By default it follows from the prior.
            place: of y within the whole call.
            controlled: whether the controller acts. By default, it does where it pays.
        """
        A, basis = in_basis(A, self.basis)
        is_average = self.variances != "individual"
        facts = (image_shape, is_average, self.likelihood is not None)
        model = LinearModel(A, y, noise_var, *facts, place=place, snapshots=snapshots)
        estimators: Estimators
        if is_controlled(self, A, snapshots) if controlled is None else controlled:
            assert self.controller is not None
            model = model.in_real_form(A.on_real_signals) if A.real_domain else model
            reviews = not (self.training or is_traced() or y.is_meta)
            parts = (self.prior, self.controller, len(self.layers))
            estimators = ControlledEstimators(model, *parts, reviews)
        else:
            prior = self.layer_prior
            estimators = estimators_for(model, prior, self.equalize, self.likelihood, unit)
        estimators.basis = basis
        return estimators

    def outcomes(self, problem: Preprocessing, depths: Sequence[int]) -> Iterator[Outcome]:
        """What so many layers find, for a problem that the prior has preprocessed before."""
        A, y, noise_var = problem.model.A, problem.model.y, problem.model.noise_var
        first = at_layer(self.prior, 0)
        estimators = Estimators(A, y, noise_var, first, True, preprocessing=problem)
        for depth, step in enumerate(self.unfold(estimators), 1):
            yield from [estimators.outcome(step)] * depths.count(depth)

    def unfold(self, estimators: Estimators, schedule: Tensor | None = None) -> Iterator[Step]:
        """The layers, one after another. A `schedule` replaces their d and e, as in `forward`."""
        pairs = self._schedule() if schedule is None else schedule
        d, e = (part.to(estimators.noise_var).unbind() for part in pairs)
        state, prior = State.initial(estimators), self.layer_prior
        for k, layer in enumerate(self.layers):
            own = estimators.in_layer(k, at_layer(prior, k), state)
            step = layer(state, own, d[k], e[k])
            state = step.state
            if state.memory is None:  # a layer of the user's own need not know of it
                state = replace(state, memory=own.memory_after(step.posterior))
            yield Step(state, step.posterior, step.channel, step.to_prior)

    def with_prior(self, prior: Prior) -> "UnfoldedVAMP":
        """A network that shares these layers, and has another prior."""
        other = copy.copy(self)
        # A shallow copy would share the dict that holds the submodules.
        vars(other).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, dict)})
        other.prior = prior
        return other

    def on(self, y: Tensor) -> "UnfoldedVAMP":
        """The same network, ready for inference on y. `self` stays as it is."""
        other = self.with_prior(working_copy(self.prior, y.dtype, y.device))
        other.finds_scale = self.finds_scale
        if self.controller is not None and self.controller.gate.weight.device != y.device:
            other.controller = copy.deepcopy(self.controller).to(y.device)
        if self.has_own_layers:
            layers = copy.deepcopy(self.layers).to(y.device).eval()
            other.layers = layers.double() if y.real.dtype == torch.float64 else layers.float()
        return other

    def _schedule(self) -> tuple[Tensor, Tensor]:
        return schedule_of(cast(list[VAMPLayer], list(self.layers)))

    def extra_repr(self) -> str:
        prior = "" if isinstance(self.prior, nn.Module) else f"prior={self.prior}, "
        return f"{prior}variances={self.variances}, equalize={self.equalize}"


def uncompiled(network: Any) -> Any:
    """The network inside a wrapper of `torch.compile`. Anything else comes back as it is."""
    while isinstance(network, nn.Module) and type(network).__module__.startswith("torch."):
        inner = list(network.children())
        # Unlike a container, the wrapper hands on its network's attributes.
        if len(inner) != 1 or not hasattr(network, "prior"):
            break
        network = inner[0]
    return network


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
