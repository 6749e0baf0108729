"""Whether `torch.compile`, `torch.export` or `torch.func` is at work, and hides the values."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_TRACED: ContextVar[bool | None] = ContextVar("traced", default=None)  # None asks PyTorch


def is_traced() -> bool:
    if torch.compiler.is_dynamo_compiling():
        return True
    known = _TRACED.get()
    return torch.compiler.is_compiling() if known is None else known


def any_transformed(values: Iterable[Any]) -> bool:
    """Whether `torch.vmap` or another transform of `torch.func` has wrapped one of the values."""
    tensors = (each for each in values if isinstance(each, Tensor))
    return any(torch.func.debug_unwrap(each, recurse=False) is not each for each in tensors)


@contextmanager
def traced(flag: bool) -> Iterator[None]:
    """Decide what `is_traced` says."""
    token = _TRACED.set(flag)
    try:
        yield
    finally:
        _TRACED.reset(token)


def run_untraced(work: Callable[[], None]) -> None:
    """Do ordinary work in the midst of a tracing. A tracer sees only its own thread."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(traced(False)(work)).result()
