"""Refuse at once what cannot fit into this machine's memory."""

import errno
import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from unfolded_vamp.core.errors import InputError

_FITS_ANYWHERE = 2**30  # bytes. Smaller work is spared the look at the system
# The limit of a container, under either version of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_IF_UNKNOWN = 2**37  # bytes, as on Windows: more than a workstation has


def check_memory(work: str, needed: float, remedy: str) -> None:
    """`needed` is a lower bound in bytes, so nothing is refused that could have run."""
    if needed > _FITS_ANYWHERE and needed > (limit := memory_limit()):
        raise InputError(
            f"{work} needs at least {needed / 1e9:,.0f} GB, past the limit of "
            f"{limit / 1e9:,.0f} GB of memory. {remedy}."
        )


def memory_limit() -> float:
    """In bytes: the least of what the machine, a container and `ulimit -v` allow."""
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
    """For a reader that is about to blame the file."""
    if is_out_of_memory(error):
        raise InputError(
            f"{file} does not fit into the {memory_limit() / 1e9:,.0f} GB of memory: split it, or "
            "use a larger machine."
        ) from error
