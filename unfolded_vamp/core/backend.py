"""The choice between PyTorch and the compiled kernel, for the calls that the kernel covers."""

import os
import threading
from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from types import TracebackType
from typing import Any

from unfolded_vamp.core.checks import check_choice

BACKENDS = ("auto", "numba", "torch")
VARIABLE = "UNFOLDED_VAMP_BACKEND"

_chosen: str | None = None
_last = threading.local()


class use_backend:
    """Choose how inference runs in this process, from now on or within a `with` block.

    Args:
        name: "numba" runs the compiled kernel wherever it covers a call, and "torch" never does.
            The results agree up to rounding. "auto" is the default, unless UNFOLDED_VAMP_BACKEND in
            the environment names another. It is "numba" from the first call on. With
            NUMBA_DISABLE_JIT=1, all three are "torch".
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
    """Whether calls that the kernel covers go to "numba" or to "torch"."""
    name = _chosen or os.environ.get(VARIABLE) or "auto"
    if name not in BACKENDS:
        check_choice(VARIABLE, name, BACKENDS)
    is_off = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
    return "torch" if is_off or name == "torch" else "numba"


@cache
def kernel(name: str) -> Callable[..., Any]:
    """The compiled function "module:name". Numba is imported with the first of them."""
    return resolve_name(name)
