"""Numba's functions with a cache that may fail, and the threads of the BLAS that they call."""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import scipy.linalg  # noqa: F401 (loads the BLAS that Numba calls, before the controller looks)
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import ThreadpoolController

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
jit = numba.njit(
    nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True
)
_PACKAGE = Path(__file__).parents[1]
_lock = threading.Lock()
_limits: list[Any] = []  # one for each call under way. The first knows the setting to restore


class Compiled:
    """A function from `numba.njit`, cached on disk, or compiled in memory where that fails.

    Numba compiles in the constants and functions of other files, and notices no change in them. So
    the cache is dropped when any of the package's files changes that the function's file imports.
    """

    def __init__(self, function: Any) -> None:
        code = function.py_func.__code__
        file = Path(code.co_filename)
        self.function = self.in_memory = function
        self.folder: Path | None = None
        self.noted: set[str] = set()
        self.prefix = f"{file.stem}.{code.co_name}-"  # of Numba's files, and of ours
        with suppress(RuntimeError, OSError):  # there is no folder to write to
            options = {k: v for k, v in function.targetoptions.items() if k != "nopython"}
            cached = numba.njit(cache=True, **options)(function.py_func)
            folder = Path(cached.stats.cache_path)
            changed = max(path.stat().st_mtime for path in sources_of(file, set()))
            for path in folder.glob(f"{self.prefix}*"):
                if path.stat().st_mtime < changed:
                    path.unlink(missing_ok=True)
            self.function, self.folder = cached, folder

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except OSError:  # the cache cannot be written, as on a full disk
            self.function, self.folder = self.in_memory, None
            return self.function(*arguments)

    def noting(self, signature: str, *arguments: Any) -> Any:
        """Call it, and tell later processes that this signature loads without compiling."""
        result = self(*arguments)
        if signature not in self.noted and self.folder is not None:
            self.noted.add(signature)
            with suppress(OSError):
                (self.folder / self._note(signature)).touch()
        return result

    def is_cached(self, signature: str) -> bool:
        """Numba has no way to ask that, short of compiling."""
        return self.folder is not None and (self.folder / self._note(signature)).exists()

    def _note(self, signature: str) -> str:
        return f"{self.prefix}{signature}-{sys.implementation.cache_tag}-{numba.__version__}.note"


def sources_of(file: Path, found: set[Path]) -> set[Path]:
    """Add to `found` the file, and those of the package that it imports, directly or not."""
    found.add(file)
    for name in re.findall(r"^from unfolded_vamp\.([\w.]+)", file.read_text("utf-8"), re.M):
        place = _PACKAGE / name.replace(".", "/")
        for each in place.glob("*.py") if place.is_dir() else [place.with_suffix(".py")]:
            if each not in found:
                sources_of(each, found)
    return found


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """The setting belongs to the process, so the last of several calls restores it."""
    with _lock:
        _limits.append(_blas().limit(limits=threads))
    try:
        yield
    finally:
        with _lock:
            if len(_limits) == 1:
                _limits[0].restore_original_limits()
            del _limits[-1:]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _hold() -> None:
    global_compiler_lock.acquire()
    _lock.acquire()


def _release() -> None:
    _lock.release()
    global_compiler_lock.release()


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread holds
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_release)
