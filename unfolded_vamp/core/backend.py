"""The choice between PyTorch and the compiled kernel, for the calls that the kernel covers."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pkgutil import resolve_name
from types import TracebackType
from typing import Any

from unfolded_vamp.core.checks import check_choice

BACKENDS = ("auto", "numba", "torch")
VARIABLE = "UNFOLDED_VAMP_BACKEND"
# The kernel saves over half of the time, so it pays for itself within twice what it costs.
_LOAD_SECONDS = 2.0  # twice the import of Numba and the reading of its cache
_COMPILE_SECONDS = 25.0  # twice a compilation

_chosen: str | None = None
_spent: dict[tuple[str, Any], float] = {}  # seconds in PyTorch, for each kernel and dtype
_loaded: dict[tuple[str, Any], Callable[..., Any]] = {}
_last = threading.local()


class use_backend:
    """Choose how inference runs in this process, from now on or within a `with` block.

    Args:
        name: "numba" runs the compiled kernel wherever it covers a call, and "torch" never does.
            "auto" changes to it once the work so far, or that of one call, outweighs the cost of
            loading it. That is the default, unless UNFOLDED_VAMP_BACKEND in the environment names
            another. The results agree up to rounding.
    """

    def __init__(self, name: str) -> None:
        global _chosen
        check_choice("The backend", name, BACKENDS)
        self._before, _chosen = _chosen, name

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: Any, traceback: TracebackType | None) -> None:
        global _chosen
        _chosen = self._before


def last_backend() -> str | None:
    """What ran in this thread's last call of a network or of `recover`.

    That is "numba" for the compiled kernel, or else "torch"; or None before any such call.
    """
    return getattr(_last, "name", None)


def note_backend(name: str) -> None:
    _last.name = name


def chosen() -> str:
    name = _chosen or os.environ.get(VARIABLE) or "auto"
    if name not in BACKENDS:
        check_choice(VARIABLE, name, BACKENDS)
    return name


def compiled(kernel: str, dtype: Any, seconds: float) -> Callable[..., Any] | None:
    """The function "module:name", if it pays for a call that PyTorch needs `seconds` for."""
    if (kernel, dtype) not in _loaded:
        is_auto = chosen() == "auto"
        due = _spent.get((kernel, dtype), 0.0) + seconds
        if is_auto and due < _LOAD_SECONDS:
            return None
        function = resolve_name(kernel)
        if is_auto and due < _COMPILE_SECONDS and not function.is_cached(str(dtype)):
            return None
        _loaded[kernel, dtype] = partial(function.noting, str(dtype))
    note_backend("numba")
    return _loaded[kernel, dtype]


@contextmanager
def counted(kernel: str, dtype: Any) -> Iterator[None]:
    """Around work in PyTorch that the kernel could have done."""
    start = time.perf_counter()
    yield
    _spent[kernel, dtype] = _spent.get((kernel, dtype), 0.0) + time.perf_counter() - start
