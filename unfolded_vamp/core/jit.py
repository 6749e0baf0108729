"""Numba's functions with a cache that may fail, and the threads of the BLAS that they call."""

import gc
import math
import os
import re
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that Numba calls, before the controller looks)
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload
from threadpoolctl import ThreadpoolController

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
jit = numba.njit(**_OPTIONS, fastmath={"reassoc", "contract"})
# For functions that only compiled code calls. A way in from Python takes long to compile.
inner = numba.njit(**_OPTIONS, fastmath={"reassoc", "contract"}, no_cpython_wrapper=True)
_PACKAGE = Path(__file__).parents[1]
_lock = threading.Lock()
_limits: list[Any] = []  # one for each call under way. The first knows the setting to restore


class Compiled:
    """A function from `numba.njit`, cached on disk, or compiled in memory where that fails.

    Numba compiles in the constants and functions of other files, and notices no change in them. So
    the cache is dropped when any of the package's files changes that the function's file imports.
    Numba would also run damaged machine code, so each of its files gets a checksum.
    """

    def __init__(self, function: Any) -> None:
        self.function = self.in_memory = function
        self.folder: Path | None = None
        if not hasattr(function, "py_func"):  # NUMBA_DISABLE_JIT leaves plain Python
            return
        code = function.py_func.__code__
        file = Path(code.co_filename)
        self.prefix = f"{file.stem}.{code.co_name}-"  # of Numba's files, and of ours
        self.signatures = 0  # whose files have their checksums
        with suppress(RuntimeError, OSError):  # there is no folder to write to
            options = {k: v for k, v in function.targetoptions.items() if k != "nopython"}
            cached = numba.njit(cache=True, **options)(function.py_func)
            self.function, self.folder = cached, Path(cached.stats.cache_path)
            changed = max(path.stat().st_mtime for path in sources_of(file, set()))
            if any(path.stat().st_mtime < changed or _is_damaged(path) for path in self._files()):
                self._drop_cache()
        _Notice.functions.append(self)

    def __call__(self, *arguments: Any) -> Any:
        try:
            result = self.function(*arguments)
        except Exception as error:
            if self.folder is None:
                raise
            if isinstance(error, OSError):  # the cache cannot be written, as on a full disk
                self.function, self.folder = self.in_memory, None
            else:  # a damaged index raises whatever unpickling it runs into
                self._drop_cache()
            result = self.function(*arguments)
        if self.folder is not None and len(self.function.overloads) > self.signatures:
            self.signatures = len(self.function.overloads)
            self._write_checksums()
        return result

    def _files(self) -> list[Path]:
        return [] if self.folder is None else list(self.folder.glob(f"{self.prefix}*"))

    def _drop_cache(self) -> None:
        try:
            for path in self._files():
                path.unlink(missing_ok=True)
        except OSError:
            self.function, self.folder = self.in_memory, None

    def _write_checksums(self) -> None:
        with suppress(OSError):
            for path in self._files():
                if path.suffix == ".nbc":
                    path.with_suffix(".crc").write_text(_checksum(path))


def _checksum(path: Path) -> str:
    return f"{zlib.crc32(path.read_bytes()):08x}"


def _is_damaged(path: Path) -> bool:
    """A file with no checksum yet is one that another process has just written."""
    note = path.with_suffix(".crc")
    if path.suffix != ".nbc" or not note.exists():
        return False
    return note.read_bytes() not in (b"", _checksum(path).encode())


class _Notice(event.Listener):
    """Says in one line why a first call takes so long, once in a process.

    It also stops the search for garbage meanwhile, which would take a tenth of that time.
    """

    functions: ClassVar[list[Compiled]] = []
    is_due = True
    collects = False

    def on_start(self, started: Any) -> None:
        ours = self._ours(started)
        if ours:
            _Notice.collects = gc.isenabled()
            gc.disable()
        if ours and _Notice.is_due and sys.stderr is not None:
            _Notice.is_due = False
            remedy = "Later runs load it, and `unfolded-vamp compile` does all of it in advance"
            if ours[0].folder is None:
                remedy = "Set NUMBA_CACHE_DIR to a folder that can be written, to keep it"
            print(
                f"unfolded-vamp: compiling a kernel, ten to twenty seconds. {remedy}.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        if self._ours(ended) and _Notice.collects:
            gc.enable()

    def _ours(self, compiling: Any) -> list[Compiled]:
        return [each for each in self.functions if each.function is compiling.data["dispatcher"]]


event.register("numba:compile", _Notice())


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


def decay(t: Any) -> Any:
    """exp(−t): 0 where that underflows, and a huge finite number where it overflows."""
    return math.exp(-t)


@overload(decay, jit_options={"fastmath": {"contract"}, "error_model": "numpy"})
def _compile_decay(t: Any) -> Any:
    """2ⁿ from its bits, times a series for the rest. The library's exp does not vectorise."""
    single = t == numba.float32
    real: Any
    whole: Any
    real, whole = (np.float32, np.int32) if single else (np.float64, np.int64)
    bias, digits, terms = (127, 23, 7) if single else (1023, 52, 13)
    series = tuple(real((-math.log(2)) ** k / math.factorial(k)) for k in reversed(range(terms)))

    def compiled(t: Any) -> Any:
        exponent = t * real(1 / math.log(2))
        exponent = exponent if exponent < real(bias) else real(bias)
        exponent = exponent if exponent > real(2 - bias) else real(2 - bias)
        n = np.int32(np.int32(exponent + real(bias + 0.5)) - np.int32(bias))
        rest = exponent - real(n)
        power = real(0)
        for term in series:
            power = power * rest + term
        return power * whole(whole(whole(bias) - whole(n)) << whole(digits)).view(real)

    return compiled


def logarithm(x: float) -> float:
    """ln x, for a normal, positive double."""
    return math.log(x)


@overload(logarithm, jit_options={"fastmath": {"contract"}, "error_model": "numpy"})
def _compile_logarithm(x: Any) -> Any:
    """The exponent from its bits, and the series of atanh for the rest, which is near 1."""
    least_rest = int(np.float64(0.5**0.5).view(np.int64))
    series = tuple(2 / (2 * k + 1) for k in reversed(range(9)))

    def compiled(x: Any) -> Any:
        bits = np.float64(x).view(np.int64)
        exponent = (bits - least_rest) >> 52
        rest = np.int64(bits - (exponent << 52)).view(np.float64)
        ratio, total = (rest - 1) / (rest + 1), 0.0
        for term in series:
            total = total * (ratio * ratio) + term
        return np.int32(exponent) * math.log(2) + ratio * total

    return compiled


@inner
def squared(value: complex) -> float:
    """|value|², real or complex."""
    return value.real * value.real + value.imag * value.imag
