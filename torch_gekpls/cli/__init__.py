"""The `torch-gekpls` command."""

import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .options import parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        _allow_any_letter(stream)
    with _quiet_interrupt(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of one library to another, as they load
        options = parser().parse_args(arguments)
        command = importlib.import_module(f".{options.command}", __name__)
        from .output import tell
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            command.run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except Exception as error:
        tell("error", _worded(error))
        return 1
    return 0


def _allow_any_letter(stream: object) -> None:
    """Windows encodes redirected output in a code page, which lacks Greek. Ours is UTF-8."""
    if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _worded(error: Exception) -> str:
    from ..support.memory import MemoryLimitError

    text = str(error)
    if isinstance(error, MemoryError) or "can't allocate memory" in text:
        return "the memory ran out; use fewer runs, inputs or outputs"
    if isinstance(error, MemoryLimitError):
        return error.wording.command
    return text if isinstance(error, ValueError | ImportError) else repr(error)


@contextmanager
def _quiet_interrupt() -> Iterator[None]:
    """Ctrl-C ends the process at once, since an exception inside torch's import can abort it."""

    def leave(*_: object) -> None:
        os.write(2, b"error: interrupted\n")
        os._exit(130)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
