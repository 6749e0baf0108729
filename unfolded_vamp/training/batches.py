"""From whatever a DataLoader or a task yields to a whole `Batch`: A, y, the noise, and any x."""

import difflib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_finite, check_number
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import DECIBELS
from unfolded_vamp.core.tensors import full_precision, power
from unfolded_vamp.experiments.batch import KEYS, Batch
from unfolded_vamp.network.calibration import Calibration
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.operators.prepared import trainable_tensors
from unfolded_vamp.priors.network_prior import is_separable
from unfolded_vamp.training.data import TaskDataModule
from unfolded_vamp.training.sensing import Sensing
from unfolded_vamp.training.validation import Validated, calibrate

DEFAULT_SNR_DB = 30.0  # as in conf/data/flat.yaml


@dataclass(frozen=True)
class Noise:
    """The noise where a batch does not give it. Both may be None."""

    snr_db: float | None = None
    noise_var: float | None = None

    def __post_init__(self) -> None:
        if self.snr_db is not None and self.noise_var is not None:
            raise InputError("Set one of snr_db and noise_var, and leave the other None.")
        if self.snr_db is not None:
            check_number("snr_db", self.snr_db, **DECIBELS)
        if self.noise_var is not None:
            check_number("noise_var", self.noise_var, at_least=0)


def signals_in(batch: Any) -> Tensor:
    """The signals (S, N) in a DataLoader's batch. Labels are dropped, and images flattened."""
    if isinstance(batch, Mapping):
        if set(batch) != {"x"}:
            raise InputError(
                "signals= takes only x. Pass a DataLoader of other dicts to the Trainer itself."
            )
        batch = batch["x"]
    signals = as_tensor("A batch", batch[0] if isinstance(batch, list | tuple) else batch)
    return torch.atleast_2d(signals).flatten(1)


def warn_of_measurements(batch: Any, M: int) -> bool:
    """Say so if a tuple's labels have the shape of y."""
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        return False
    shape = tuple(getattr(batch[1], "shape", ()))
    if len(shape) < 2 or math.prod(shape[1:]) != M:
        return False
    warnings.warn(
        "A tuple means signals and labels, so its second part is dropped and y is drawn. If that "
        "part holds your measurements, make each batch a dictionary: {'x': x, 'y': y}.",
        stacklevel=2,
    )
    return True


def complete(
    given: Mapping[str, Any],
    sensing: Sensing | None,
    noise: Noise,
    network: UnfoldedVAMP,
    generator: torch.Generator,
) -> Batch:
    """Complete a batch. What it lacks comes from `sensing` and `noise`, or is drawn."""
    _check_keys(given)
    if given.get("A") is not None:
        A, operator = given["A"], as_operator(given["A"])
        if trainable_tensors(operator) and not (sensing and sensing.is_trained):
            warnings.warn(
                "A batch's A wants a gradient, but only the parameters of the module's own are "
                "trained: pass VAMPModule(net, A=A) too.",
                stacklevel=2,
            )
    elif sensing is not None:
        A, operator = sensing.A, sensing.operator
    else:
        raise InputError(
            "Signals need a matrix to measure them: use VAMPModule(net, A=A, snr_db=40), put 'A' "
            "into the batches, or pass a ProblemDataModule to the Trainer."
        )
    x = _signals("x", given.get("x"), operator)
    y = _signals("y", given.get("y"), operator)
    if x is not None and y is not None and x.shape[:-1] != y.shape[:-1]:
        raise InputError(
            f"A batch has x of the shape {tuple(x.shape)} and y of the shape {tuple(y.shape)}: "
            "give one y for each x."
        )
    first = x if y is None else y
    assert first is not None
    dtype = first.dtype if x is None else torch.promote_types(first.dtype, x.dtype)
    with full_precision(first.device.type):
        matrix = operator.ready(
            dtype.to_complex() if network.needs_complex else dtype, first.device
        )
        noise_var = _per_signal(given.get("noise_var"), first)
        noise_var = noise.noise_var if noise_var is None else noise_var
        drawn = y is None
        if y is None:
            y, noise_var = _measured(matrix, first, noise_var, noise.snr_db, generator)
            if network.likelihood is not None:
                y = network.likelihood.sample(y, generator)
        elif noise_var is None:
            noise_var = _noise_in(y, matrix, x, noise.snr_db, network.likelihood is None)
        inputs = Inputs(matrix, y, image_shape=operator.image_shape)
    if network.likelihood is not None:
        inputs.check_reading(network.likelihood)
    return Batch(A, y, x, noise_var, is_drawn=drawn, checked=inputs)


def _check_keys(given: Mapping[str, Any]) -> None:
    for key in given:
        if key not in KEYS:
            by_case = {name.lower(): name for name in KEYS}
            near = difflib.get_close_matches(str(key).lower(), list(by_case), 1, 0.5)
            hint = f" Did you mean {by_case[near[0]]!r}?" if near else ""
            raise InputError(f"A batch has the key {key!r}, and may have only {KEYS}.{hint}")
    if given.get("x") is None and given.get("y") is None:
        raise InputError("A batch needs signals under 'x', measurements under 'y', or both.")


def _signals(name: str, values: Any, A: Operator) -> Tensor | None:
    """x or y, flat and finite, in the network's shape."""
    if values is None:
        return None
    size = A.shape[-1] if name == "x" else A.shape[-2]
    if name == "y" and (isinstance(values, list | tuple) or _is_on_a_grid(values, A)):
        values = A.gathered(values)
    values = torch.atleast_2d(as_tensor(f"A batch's {name}", values))
    check_finite(f"A batch's {name}", values)
    flat = math.prod(values.shape[1:]) == size
    if len(A.shape) == 2 and flat and len(values):
        return values.flatten(1)
    if len(A.shape) == 3 and len(values) == A.shape[0]:
        if flat:
            return values.reshape(-1, 1, size)
        if values.dim() == 3 and values.shape[-1] == size:
            return values
    count = "signals" if len(A.shape) == 2 else A.shape[0]
    raise InputError(
        f"A has the shape {tuple(A.shape)}, so a batch's {name} must be ({count}, {size}), not "
        f"{tuple(values.shape)}: check A, and that signals go in rows."
    )


def _is_on_a_grid(y: Any, A: Operator) -> bool:
    """Whether y is a masked operator's whole grid, with zeros where it has no row."""
    grid = A.measured_shape or ()
    shape = tuple(getattr(y, "shape", ()))
    return len(grid) > 1 and shape[1:] == grid and math.prod(grid) != A.shape[-2]


def _per_signal(noise_var: Any, like: Tensor) -> float | Tensor | None:
    if noise_var is None:
        return None
    values = as_tensor("A batch's noise_var", noise_var)
    if values.is_complex() or not (values.isfinite() & (values >= 0)).all():
        raise InputError("A batch's noise_var must be real, finite and at least 0.")
    if values.numel() == 1:
        return values.reshape(()).to(like.real)
    shape = like.shape[:-1]
    if len(values) != shape[0] or values.numel() not in (shape[0], shape.numel()):
        raise InputError(
            f"A batch's noise_var must be one number, or one for each of {shape[0]} signals, not "
            f"{tuple(values.shape)}."
        )
    return values.reshape(shape[0], *[-1] * (len(shape) - 1)).expand(shape).to(like.real)


def _measured(
    A: Matrix, x: Tensor, noise_var: Any, snr_db: float | None, generator: torch.Generator
) -> tuple[Tensor, float | Tensor]:
    """A x + n, and the variance of n."""
    clean = _product(A, x)
    used = _rows_in_use(A, clean)
    if noise_var is None:
        snr = 10 ** ((DEFAULT_SNR_DB if snr_db is None else snr_db) / 10)
        noise_var = power(clean).mean() / used.mean() / snr
    deviation = noise_var[..., None].sqrt() if isinstance(noise_var, Tensor) else noise_var**0.5
    noise = torch.randn(clean.shape, generator=generator, dtype=clean.dtype, device="cpu").to(
        clean.device
    )
    return clean + deviation * used * noise, noise_var


def _noise_in(y: Tensor, A: Matrix, x: Tensor | None, snr_db: float | None, linear: bool) -> Tensor:
    """The variance of the noise in measurements that came without one."""
    used = _rows_in_use(A, y).mean()
    if snr_db is not None and linear:
        return power(y).mean() / used / (1 + 10 ** (snr_db / 10))
    if x is not None and linear:
        return power(y - _product(A, x)).mean() / used
    raise InputError(
        "The noise of these measurements is not known: put 'noise_var' into the batches, or pass "
        "VAMPModule(net, noise_var=...)."
    )


def _product(A: Matrix, x: Tensor) -> Tensor:
    return A.forward(x.to(A.dtype)) if x.dim() == 3 else A.forward(x.to(A.dtype)[None])[0]


def _rows_in_use(A: Matrix, y: Tensor) -> Tensor:
    """1, or 0 where the y of a list of operators is only padded."""
    rows = torch.tensor([part.shape[-2] for part in A.parts()], device=y.device)
    if rows.min() == y.shape[-1]:
        return y.real.new_ones(())
    return (torch.arange(y.shape[-1], device=y.device) < rows[:, None, None]).to(y.real.dtype)


class Measuring:
    """An A that is trained comes first, then the data module's matrices, then the module's A.

    Args:
        data: the Trainer's data module, or None.
        sensing: the training module's A, or None.

    Attributes:
        task: that of a TaskDataModule, or None.
        sensing: the A for signals that bring none, or None.
    """

    def __init__(self, data: Any, sensing: Sensing | None) -> None:
        self.task = data.task if isinstance(data, TaskDataModule) else None
        self.sensing = sensing
        if self.task is not None and not (sensing and sensing.is_trained):
            self.sensing = data.sensing or sensing
        self._is_trained = self.sensing is not None and self.sensing.is_trained
        self._by_task = self.task is not None and not (data.sensing or self._is_trained)
        self._fixed: Dense | None = None
        self._warned = False

    def trained_shape(self) -> tuple[int, int] | None:
        """The shape of the user's own matrix, if one measures all signals."""
        if self.sensing is not None and not self._by_task:
            M, N = self.sensing.operator.shape
            return M, N
        return None if self.task is None else self.task.trained_shape

    def has_one_matrix(self, batch: Any) -> bool:
        """Whether other batches are measured by the same matrix as this one."""
        if isinstance(batch, Batch) and batch.A is not None and not self._is_trained:
            return self.task is not None and self.task.matrix is not None
        return not (isinstance(batch, Mapping) and "A" in batch)

    def completed(
        self, batch: Any, noise: Noise, network: UnfoldedVAMP, generator: torch.Generator
    ) -> Batch:
        """The whole problem, from whatever a DataLoader or a data module yields."""
        if not isinstance(batch, Batch):
            given = self._as_dict(batch)
            known = {} if self.task is None else given.pop("known", {})
            whole = replace(complete(given, self.sensing, noise, network, generator), known=known)
            return whole.in_groups(1 if self.task is None else self.task.snapshots)
        if batch.A is not None and not self._is_trained:
            inputs = Inputs(self._matrix_of(batch), batch.y, network.needs_complex)
            return replace(batch, checked=inputs).in_groups(batch.snapshots)
        noise = Noise() if batch.is_varied else noise  # a varied problem has its own
        noise_var = batch.noise_var if batch.A is None or noise == Noise() else None
        given = {"x": batch.x.flatten(0, -2), "noise_var": noise_var}
        whole = complete(given, self.sensing, noise, network, generator)
        whole = replace(whole, known=batch.known, is_varied=batch.is_varied)
        return whole.in_groups(batch.snapshots)

    def _as_dict(self, batch: Any) -> dict[str, Any]:
        if isinstance(batch, Mapping):
            return dict(batch)
        if self.sensing is not None and not self._warned:
            self._warned = warn_of_measurements(batch, self.sensing.operator.shape[0])
        x = signals_in(batch)
        return {"x": x[x.any(1)] if x.any() else x}

    def calibration(
        self, network: UnfoldedVAMP, seen: Validated, noise_var: float
    ) -> Calibration | None:
        """The calibration for `recover`, or None for a network that serves any matrix."""
        if not is_separable(network.prior) or (network.controller and network.likelihood is None):
            return None
        if self.sensing is not None and not self._by_task:
            A = self.sensing.current()
            return None if A.real_domain else calibrate(A, seen.y, seen, noise_var)
        typical = None if self.task is None else self.task.typical_measurements(network.prior)
        if self.task is None or typical is None:
            return None
        fixed = None if self.task.matrix is None else Dense(self.task.matrix)
        return calibrate(fixed, typical, seen, noise_var)

    def _matrix_of(self, problems: Batch) -> Dense:
        """One decomposition serves all steps on a fixed matrix."""
        A = Dense(problems.A, constant=True)
        if self.has_one_matrix(problems):
            with torch.inference_mode(False):  # it outlives the validation that first needs it
                A = self._fixed = self._fixed or A.snapshot()
        return A
