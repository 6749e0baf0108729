"""Small helpers on tensors: magnitudes, precision, and values that are computed once."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vamp.core.tracing import is_traced

FLOATS = (torch.float32, torch.float64, torch.complex64, torch.complex128)
ROUNDING = 30  # times the machine epsilon: the relative error of y − A x, which counts as noise

T = TypeVar("T")
Noise = TypeVar("Noise", Tensor, float, Tensor | None)


def power(x: Tensor) -> Tensor:
    """|x|², real also for complex x."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def mean_power(x: Tensor) -> Tensor:
    """The mean of |x|² over the snapshots of a group, which lie along the last axis but one."""
    return power(x).mean(-2, keepdim=True)


def energy(x: Tensor) -> Tensor:
    """‖x‖² along the last axis, which is kept."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    return torch.linalg.vector_norm(parts, dim=-1, keepdim=True).square()  # one pass, and no copy


def with_rounding(noise_var: Tensor, y: Tensor) -> Tensor:
    """The noise, or else the rounding error of y − A x if that is larger."""
    eps = torch.finfo(y.dtype).eps
    rounding = (ROUNDING * eps) ** 2 / y.shape[-1] * energy(y.detach())
    return noise_var.maximum(rounding + eps**4)


def half_dimension(x: Tensor) -> float:
    """The h of a Gaussian's density Λʰ exp(−h Λ |x|²): ½ for a real x, and 1 for a complex one."""
    return 1.0 if x.is_complex() else 0.5


def root(squares: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0."""
    if squares.requires_grad:
        squares = squares.clamp_min(torch.finfo(squares.dtype).tiny)
    return squares.sqrt()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real part of aᴴ b along the last axis, which is kept."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def padded(parts: Sequence[Tensor]) -> Tensor:
    """The parts along a new first axis, with zeros where their last axis is too short."""
    longest = max(part.shape[-1] for part in parts)
    return torch.stack([pad(part, (0, longest - part.shape[-1])) for part in parts])


def cropped(x: Tensor, frame: Iterable[slice]) -> Tensor:
    """A view of x, with one slice for each of its last axes."""
    index: list[Any] = [..., *frame]
    return x[tuple(index)]


def scattered(values: Tensor, places: Tensor, size: int) -> Tensor:
    """Zeros with `values` at these places of the last axis: the adjoint of `x[..., places]`."""
    whole = values.new_zeros(*values.shape[:-1], size)
    return whole.index_copy_(-1, places.to(values.device), values)


def widened(x: Tensor) -> Tensor:
    """x in double precision, if its device has that."""
    return x if x.device.type == "mps" else x.to(torch.promote_types(x.dtype, torch.float64))


def hosted(x: Tensor) -> Tensor:
    """x on the CPU if its device is Apple's, which has neither double precision nor `eigh`."""
    return x.cpu() if x.device.type == "mps" else x


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Our constants start on the CPU, whatever PyTorch's default device is."""
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


def narrowed(x: Tensor) -> Tensor:
    """x in single precision."""
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def constant(value: float, like: Tensor) -> Tensor:
    """`value` as a cached tensor: on short signals, a Python number doubles an operation's time."""
    if is_traced():  # a tracer's tensors must not outlive it
        return torch.full((), value, dtype=like.dtype, device=like.device)
    return _constant(value, like.dtype, like.device)


@lru_cache(maxsize=64)
def _constant(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=dtype, device=device)


def full_precision(device_type: str) -> AbstractContextManager[Any]:
    """Leave `torch.autocast`: VAMP subtracts precisions that agree in all digits of a half."""
    if device_type in ("cpu", "cuda") and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()


@contextmanager
def outlasting() -> Iterator[None]:
    """Leave inference mode, whose tensors a later training step could not use."""
    with_gradient = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
        yield


class cached(Generic[T]):
    """`functools.cached_property` without its lock, which on Python 3.11 all instances share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        # The first use may come within `no_grad`, and a later one may need the gradient.
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(getattr(instance, "trainable", False)),
        ):
            value = self.compute(instance)
        instance.__dict__[self.compute.__name__] = value
        return value


def digest_of(examples: Tensor) -> str:
    """A short name that changes with the values."""
    return hashlib.sha256(examples.contiguous().numpy().tobytes()).hexdigest()[:16]


def stacked(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -1)


def joined(parts: Tensor) -> Tensor:
    return torch.complex(*parts.chunk(2, -1))


def real_measurements(y: Tensor, noise_var: Noise) -> tuple[Tensor, Noise]:
    """The same measurements as twice as many real ones. Each has half of the noise."""
    return stacked(y), noise_var if noise_var is None else noise_var / 2
