"""The command's flags."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..kernels.profiles import KERNELS
from ..kernels.trends import TRENDS

_MODELS = ["auto", "gekpls", "direct-gek", "indirect-gek", "kriging", "kpls", "kplsk"]
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_COLUMNS = {**_SEVERAL, "metavar": "COLUMNS"}
_EPILOG = "COLUMNS are names, patterns such as 'x*', or positions from 1 such as 2-17."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1:1 is no flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """`command` names the module of this package that runs it."""
    whole = _Parser(prog="torch-gekpls", description="Gradient-enhanced kriging on files of runs.")
    whole.add_argument("--version", action="version", version=__version__)
    commands = whole.add_subparsers(required=True, dest="command")
    for name, flags, purpose in (
        ("fit", _fit, "fit a model to a CSV or .npz file"),
        ("predict", _predict, "write a saved model's predictions as CSV"),
        ("suggest", _suggest, "write the next designs to run as CSV, to minimise an output"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EPILOG)
        flags(command)
        command.add_argument("--encoding", help="by default found from the file, like the next two")
        command.add_argument("--delimiter", type=_delimiter, help="one character, tab or space")
        command.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    purpose = "write a saved model's mean as ONNX, for hosts without Python"
    command = commands.add_parser("export", help=purpose, description=purpose)
    command.add_argument("model", type=Path, help="a file from fit --save")
    command.add_argument("file", type=Path, help="the .onnx file to write")
    command.add_argument("--memory-limit-gb", type=float, metavar="GB")
    return whole


def _runs(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path)
    command.add_argument("--inputs", **_COLUMNS)
    command.add_argument("--output", "--outputs", **_COLUMNS)
    command.add_argument("--gradients", **_COLUMNS, help="one selection for each output")
    command.add_argument(
        "--gradient-file", type=Path, help="a second file that holds the gradients"
    )
    command.add_argument("--seed", type=int, default=0)


def _fit(command: argparse.ArgumentParser) -> None:
    _runs(command)
    command.add_argument("--model", default="auto", type=_model_name, choices=_MODELS)
    command.add_argument("--kernel", choices=KERNELS, help="for a named model")
    command.add_argument("--trend", choices=list(TRENDS), help="for a named model")
    held_out = "share of the rows to test on, not to train on"
    command.add_argument("--holdout", type=float, default=0.0, metavar="SHARE", help=held_out)
    command.add_argument("--save", type=Path, metavar="MODEL")
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw held-out errors, importance and a slice"
    )
    command.add_argument("--memory-limit-gb", type=float, metavar="GB")


def _predict(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", type=Path)
    command.add_argument("file", type=Path)
    command.add_argument("--inputs", **_COLUMNS, help="by default, those that the model remembers")
    command.add_argument("--gradients", action="store_true", help="write the gradients too")
    command.add_argument(
        "-o", "--out", "--output", type=Path, metavar="FILE", help="by default, standard output"
    )
    command.add_argument("--memory-limit-gb", type=float, metavar="GB")


def _suggest(command: argparse.ArgumentParser) -> None:
    _runs(command)
    add = command.add_argument
    bounds = "LOW:HIGH for all inputs, or COLUMNS=LOW:HIGH; leave a side empty for no bound"
    add("--bounds", **_SEVERAL, metavar="RANGE", help=bounds)
    rules = "limits on other columns, such as 'Lift>=0.5'; also <= and ="
    add("--constraints", "--constraint", **_SEVERAL, metavar="RULE", help=rules)
    add("--maximize", "--maximise", action="store_true", help="seek the largest output")
    add("--count", type=int, default=1, help="how many designs, to run at the same time")
    add("--global", dest="global_search", action="store_true", help="go on to other minima")
    add("--tol", type=float, help="of the optimality test; 1e-6 by default")
    add("-o", "--out", type=Path, metavar="FILE", help="by default, standard output")
    add("--plot", type=Path, metavar="FILE", help="draw the output and violation of each run")


def _model_name(text: str) -> str:
    """Accept a model's class name too, such as DirectGEK."""
    return re.sub(r"direct[-_]?gek", "direct-gek", text.lower())


def _delimiter(text: str) -> str:
    if len(delimiter := _DELIMITER_NAMES.get(text, text)) != 1:
        raise argparse.ArgumentTypeError(f"expected one character, tab or space; got {text!r}")
    return delimiter
