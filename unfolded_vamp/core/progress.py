"""Progress bars. In a log, where a bar cannot be redrawn, they print a line now and then."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0


class _Lines(tqdm):
    """All bars share one clock, so that many short ones do not flood the log either."""

    printed_at = -math.inf

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        is_closing = msg is not None
        if not is_closing and time.monotonic() - _Lines.printed_at >= _SECONDS_BETWEEN_LINES:
            _Lines.printed_at = time.monotonic()
            print(self, file=sys.stderr, flush=True)
        return False


def progress_bar(*arguments: Any, **options: Any) -> tqdm:
    """A bar on the standard error, with the arguments of `tqdm`."""
    if sys.stderr is not None and sys.stderr.isatty():
        options.setdefault("mininterval", 0.5)
        return tqdm(*arguments, **options)
    options.update(leave=False, ascii=True)
    return _Lines(*arguments, **options)
