"""The `unfolded-vamp` command: pick a subcommand, and turn the user's mistakes into one line.

Any other error is a bug of ours, and shows its traceback.
"""

import codecs
import errno
import io
import os
import signal
import sys
import threading
import unicodedata
from collections.abc import Sequence

from unfolded_vamp import __version__
from unfolded_vamp.cli.recover_flags import parse
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import is_out_of_memory, memory_limit

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
USAGE = """\
usage: unfolded-vamp COMMAND [arguments]

Recover a sparse x from y = A x + n with unfolded VAMP.

commands:
  train      learn each layer's damping and fraction, and compare with the paper
  evaluate   score a network, or run one of the paper's studies
  recover    estimate your own signals from files
  compile    compile the kernels now, so that no first call has to wait for that

examples:
  unfolded-vamp train output_dir=outputs/my-run
  unfolded-vamp evaluate ckpt=outputs/my-run/checkpoints/best.ckpt
  unfolded-vamp recover A.csv y.csv -o x.csv

unfolded-vamp COMMAND --help explains each. --version prints the version.\
"""
_HANDLER = "unfolded_vamp.plain"
_PLAIN = {"−": "-", "±": "+-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "‖": "||"}


def main(arguments: Sequence[str] | None = None) -> None:
    print_any_text()
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if command in ("-h", "--help", ""):
        print(USAGE)
        sys.exit(0 if command else 2)
    if "--version" in (command, *rest):
        print(f"unfolded-vamp {__version__}")
        sys.exit(0)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    usual = threading.excepthook

    def unless_full(failure: threading.ExceptHookArgs) -> None:
        """TensorBoard writes in a thread of its own, and raises its error again in ours."""
        if getattr(failure.exc_value, "errno", None) not in _FULL:
            usual(failure)

    threading.excepthook = unless_full
    try:
        _dispatch(command, rest)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        message = _one_line(error)
        if message is None or os.environ.get("UNFOLDED_VAMP_TRACEBACK") == "1":
            raise
        sys.exit(f"error: {message}")
    finally:
        threading.excepthook = usual


def _one_line(error: Exception) -> str | None:
    if is_out_of_memory(error):
        return (
            f"This needs more than the {memory_limit() / 1e9:,.0f} GB of memory: use smaller sizes."
        )
    if isinstance(error, OSError) and error.errno in _FULL:
        return f"Cannot write the results: {error.strerror}. Free space or choose another folder."
    is_known = isinstance(error, InputError | OSError | FloatingPointError)
    return " ".join(str(error).split()) if is_known else None


def _dispatch(command: str, arguments: list[str]) -> None:
    # Each command imports only what it needs: recover starts without Lightning and Hydra.
    if command == "recover":
        given = parse(arguments)  # first, so that --help and typing errors need no PyTorch
        from unfolded_vamp.cli.recover_command import run

        run(given)
    elif command in ("train", "evaluate"):
        from unfolded_vamp.cli.launch import launch

        launch(command, arguments)
    elif command == "compile" and arguments:
        print("usage: unfolded-vamp compile\n\nCompile and cache all kernels. It takes a minute.")
        sys.exit(0 if arguments[0] in ("-h", "--help") else 2)
    elif command == "compile":
        from unfolded_vamp.cli import compile_command

        compile_command.run()
    else:
        raise InputError(f"There is no command {command!r}: use train, evaluate or recover.")


def print_any_text() -> None:
    """From now on, a character that the console lacks is printed in a plainer form."""
    codecs.register_error(_HANDLER, _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_plain, error.object[error.start : error.end])), error.end


def _plain(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    without_accents = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or without_accents or "?"
