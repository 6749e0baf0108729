"""Limits on size and on this machine's memory, checked before anything is allocated."""

import errno
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from unfolded_vamp.core.errors import InputError

MAX_ENTRIES = 2**29  # of any one array: 4 GiB in float64
MAX_DECOMPOSED = 20_000  # the smaller side of a dense matrix
MAX_INDIVIDUAL = 10_000  # N, with individual variances
MAX_TEXT_BYTES = 2**30  # of a table as text or XML, unpacked
MAX_LAYERS = 10_000
DECIBELS = {"at_least": -100.0, "at_most": 300.0}  # of an SNR. Rounding hides any weaker noise

_OPERATORS = "use an operator (a sparse matrix, a LinearOperator or a subclass of Operator)"
_FITS_ANYWHERE = 2**30  # bytes. Smaller work is spared the look at the system
# The limit of a container, under either version of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_IF_UNKNOWN = 2**37  # bytes, as on Windows: more than a workstation has


def check_entries(name: str, shape: Sequence[int], remedy: str | None = None) -> None:
    """Refuse an array with more than MAX_ENTRIES entries."""
    if math.prod(shape) > MAX_ENTRIES:
        size = " x ".join(f"{side:,}" for side in shape)
        remedy = remedy or f"Split a batch of signals into parts; for a large matrix, {_OPERATORS}"
        raise InputError(
            f"{name} is {size} ({math.prod(shape) * 8 / 1e9:,.0f} GB in float64), past the limit "
            f"of {MAX_ENTRIES:,} entries. {remedy}."
        )


def check_dense(M: int, N: int) -> None:
    """Refuse a dense matrix that is too large to hold or to decompose."""
    check_entries("A", (M, N), f"For a problem of this size, {_OPERATORS}")
    if min(M, N) > MAX_DECOMPOSED:
        raise InputError(
            f"A is {M:,} x {N:,}, and the limit for its smaller side is {MAX_DECOMPOSED:,}. "
            f"For a problem of this size, {_OPERATORS}."
        )


def check_individual(N: int) -> None:
    """Refuse individual variances where the N x N factorisation is out of reach."""
    if N > MAX_INDIVIDUAL:
        raise InputError(
            f"Individual variances factorise an N x N matrix per signal and layer; N = {N:,} is "
            f"past the limit of {MAX_INDIVIDUAL:,}. Use variances=average with equalize=true."
        )


def check_memory(work: str, needed: float, remedy: str) -> None:
    """`needed` is a lower bound in bytes, so nothing is refused that could have run."""
    if needed > _FITS_ANYWHERE and needed > (limit := memory_limit()):
        raise InputError(
            f"{work} needs at least {needed / 1e9:,.0f} GB, past the limit of "
            f"{limit / 1e9:,.0f} GB of memory. {remedy}."
        )


def memory_limit() -> float:
    """The bytes that the machine, a container and `ulimit -v` all allow."""
    if sys.platform == "win32":
        return _IF_UNKNOWN
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])  # negative, if there is none
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or one without a limit
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=math.inf)


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch's allocator for the CPU has no class of its own for that."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    signs = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
    is_torchs = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return is_torchs or isinstance(error, MemoryError)


def raise_if_out_of_memory(error: BaseException, file: object) -> None:
    """Name the memory as the cause, before a reader calls the file damaged."""
    if is_out_of_memory(error):
        raise InputError(
            f"{file} does not fit into the {memory_limit() / 1e9:,.0f} GB of memory: split it, or "
            "use a larger machine."
        ) from error
