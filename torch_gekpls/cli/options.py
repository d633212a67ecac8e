"""The command's flags."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..support.names import KERNELS, TREND_NAMES

_MODELS = ["auto", "gekpls", "direct-gek", "indirect-gek", "kriging", "kpls", "kplsk"]
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_CHOICES: dict[str, bool | str] = {"auto": "auto"}
_CHOICES |= dict.fromkeys(["yes", "true", "on", "always"], True)
_CHOICES |= dict.fromkeys(["no", "false", "off", "never"], False)
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_COLUMNS = {**_SEVERAL, "metavar": "COLUMNS"}
_RANGES = "for each input, as in span=6:14 reynolds=3e5:3e6:log ribs=2..6 material=alu/ti"
_RULES = "linear rules among the inputs, such as 'span-2*ribs<=4'"
_OUT = "as its name says: .csv, .xlsx, .parquet, .json and more; by default CSV to standard output"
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
        ("design", _design, "write designs to run: the first, or a model's next"),
        ("fit", _fit, "fit a model to a table of runs"),
        ("predict", _predict, "write a saved model's predictions"),
        ("suggest", _suggest, "write the next designs to run, to minimise an output"),
        ("export", _export, "write a saved model's mean as ONNX, for hosts without Python"),
    ):
        epilog = None if flags is _export else _EPILOG
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        flags(command)
        larger = "refuse larger files and jobs; by default half of the memory"
        command.add_argument("--memory-limit-gb", type=_positive, metavar="GB", help=larger)
        if flags is not _export:
            _reading(command)
    return whole


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("how to read a table; by default found from it").add_argument
    add("--encoding", help="such as utf-8 or cp1252")
    add("--delimiter", type=_delimiter, help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--header", type=_line, metavar="LINE", help="the line of the names, from 1; 0 for none")
    add("--sheet", metavar="NAME", help="of a workbook; by default the first with numbers")


def _runs(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, help="a table with a row for each run, or - for standard input")
    add("--inputs", **_COLUMNS, help="the design variables")
    add("--output", "--outputs", **_COLUMNS, help="the results")
    add("--gradients", **_COLUMNS, help="the derivatives; one selection for each output")
    add("--output-file", type=Path, metavar="FILE", help="a second table that holds the outputs")
    each = "a second table that holds the gradients, or a pattern of one file for each run"
    add("--gradient-file", type=Path, metavar="FILE", help=each)
    add("--seed", type=int, default=0, help="for all that is random; 0 by default")


def _design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, nargs="?", help="a file from fit --save; without it, the first designs")
    add("--bounds", **_SEVERAL, metavar="RANGE", help=f"{_RANGES}; by default the model's")
    rules = f"{_RULES}, or limits on outputs, such as 'stress<=250'"
    add("--constraints", "--constraint", **_SEVERAL, metavar="RULE", help=rules)
    outputs: dict[str, Any] = {"nargs": "*", "action": "extend", "metavar": "OUTPUT"}
    add("--minimize", "--minimise", **outputs, help="seek designs at which these are lower")
    add("--maximize", "--maximise", **outputs, help="or higher; up to four objectives in all")
    add("--front", type=Path, metavar="FILE", help="write the runs so far that no other beats")
    add("--plot", type=Path, metavar="FILE", help="draw them")
    add("--count", type=int, default=1, help="how many designs")
    add("--inputs", **_COLUMNS, help="their names or their number, for --bounds LOW:HIGH")
    add(
        "--candidates", type=Path, metavar="FILE", help="a table of the only designs to choose from"
    )
    add(
        "--pending", type=Path, metavar="FILE", help="a table of designs that are running or failed"
    )
    add("--seed", type=int, default=0, help="for all that is random; 0 by default")
    add("-o", "--out", type=Path, metavar="FILE", help=_OUT)


def _fit(command: argparse.ArgumentParser) -> None:
    _runs(command)
    add = command.add_argument
    add("--bounds", **_SEVERAL, metavar="RANGE", help=f"{_RANGES}; the model remembers them")
    add("--constraints", "--constraint", **_SEVERAL, metavar="RULE", help=f"{_RULES}; likewise")
    automatic = "auto, the default, chooses its own settings"
    add("--model", default="auto", type=_model_name, choices=_MODELS, help=automatic)
    add("--kernel", choices=KERNELS, help="for a named model")
    add("--trend", choices=TREND_NAMES, help="for a named model")
    tried = "whether to try a neural network in the trend: auto (the default), yes or no"
    add(
        "--network", nargs="?", type=_choice, const=True, default="auto", metavar="WHEN", help=tried
    )
    add("--noise", **_COLUMNS, help="known standard deviations; a column for each output")
    each = "the same of the derivatives; a column for each output, or for each derivative"
    add("--gradient-noise", **_COLUMNS, help=each)
    coarse = "a saved model of cheaper runs, to build on"
    add("--low-fidelity", type=Path, metavar="MODEL", help=coarse)
    held_out = "share of the rows to test on, not to train on"
    add("--holdout", type=float, default=0.0, metavar="SHARE", help=held_out)
    add("--save", type=Path, metavar="MODEL", help="write the model, for predict and export")
    add("--plot", type=Path, metavar="FILE", help="draw held-out errors, importance and a slice")
    add("--explain", action="store_true", help="print what was tried, and why this model won")
    add("-v", "--verbose", action="store_true", help="print all the settings that the model chose")


def _predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, help="a file from fit --save")
    add("file", type=Path, help="a table with a row for each query, or - for standard input")
    add("--inputs", **_COLUMNS, help="by default, those that the model remembers")
    add("--gradients", action="store_true", help="write the gradients too")
    add("-o", "--out", type=Path, metavar="FILE", help=_OUT)
    add("--output", type=Path, metavar="FILE", help="the same as --out: a file, not a column")


def _export(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", type=Path, help="a file from fit --save")
    command.add_argument("file", type=Path, help="the .onnx file to write")


def _suggest(command: argparse.ArgumentParser) -> None:
    _runs(command)
    add = command.add_argument
    bounds = "LOW:HIGH for all inputs, or COLUMNS=LOW:HIGH; leave a side empty for no bound"
    add("--bounds", **_SEVERAL, metavar="RANGE", help=bounds)
    rules = f"limits on other columns, such as 'Lift>=0.5', also with <= and =; or {_RULES}"
    add("--constraints", "--constraint", **_SEVERAL, metavar="RULE", help=rules)
    add("--maximize", "--maximise", action="store_true", help="seek the largest output")
    add("--count", type=int, default=1, help="how many designs, to run at the same time")
    add("--global", dest="global_search", action="store_true", help="go on to other minima")
    add("--tol", type=float, help="of the optimality test; 1e-6 by default")
    add("-o", "--out", type=Path, metavar="FILE", help=_OUT)
    add("--plot", type=Path, metavar="FILE", help="draw the output and violation of each run")


def _model_name(text: str) -> str:
    """Accept a model's class name too, such as DirectGEK."""
    return re.sub(r"direct[-_]?gek", "direct-gek", text.lower())


def _choice(text: str) -> bool | str:
    if text.lower() not in _CHOICES:
        raise argparse.ArgumentTypeError(f"expected auto, yes or no; got {text!r}")
    return _CHOICES[text.lower()]


def _delimiter(text: str) -> str:
    if len(delimiter := _DELIMITER_NAMES.get(text, text)) != 1:
        raise argparse.ArgumentTypeError(f"expected one character, tab or space; got {text!r}")
    return delimiter


def _positive(text: str) -> float:
    if not re.fullmatch(r"\+?([\d.]+(e[+-]?\d+)?|inf)", text.lower()) or not float(text) > 0:
        raise argparse.ArgumentTypeError(f"expected a positive number; got {text!r}")
    return float(text)


def _line(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a line's number, or 0; got {text!r}")
    return int(text)
