"""The `torch-gekpls` command."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from .options import parser
from .output import tell


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            command = importlib.import_module(f".{options.command}", __name__)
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
        tell("error", error if isinstance(error, ValueError | ImportError) else repr(error))
        return 1
    return 0
