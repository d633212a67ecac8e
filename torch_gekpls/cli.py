"""The `torch-gekpls` command."""

import argparse
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from . import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging, __version__, fit, load
from .data.outliers import absurd_doubt, absurd_values
from .fitting.automatic.verdict import skill_doubt
from .io.tables.datasets import Dataset, prediction_csv, query_points, training_data
from .io.tables.table import Dialect, read_table
from .kernels.profiles import KERNELS
from .kernels.trends import TRENDS
from .models.surrogate import Surrogate, current
from .problems import nrmse, relative_error
from .support.files import check_writable, replacing
from .support.reporting import import_extra, listening, warn

_VALUE_MODELS = {"kriging": Kriging, "kpls": KPLS, "kplsk": KPLSK}
_GRADIENT_MODELS = {"gekpls": GEKPLS, "direct-gek": DirectGEK, "indirect-gek": IndirectGEK}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SECONDS_BEFORE_PROGRESS = 1.0
_HELD_OUT_RUNS = 100  # enough to tell a model from a constant


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-gekpls", description="Gradient-enhanced kriging on files of runs.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{fit,predict}")
    columns: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    columns["metavar"] = "COLUMNS"

    epilog = "COLUMNS are names, patterns such as 'x*', or positions from 1 such as 2-17."
    train = commands.add_parser("fit", help="fit a model to a CSV or .npz file", epilog=epilog)
    train.set_defaults(run=_fit)
    train.add_argument("file", type=Path)
    train.add_argument("--inputs", **columns)
    train.add_argument("--output", "--outputs", **columns)
    train.add_argument("--gradients", **columns, help="one selection for each output")
    train.add_argument("--gradient-file", type=Path, help="a second file that holds the gradients")
    models = ["auto", *_GRADIENT_MODELS, *_VALUE_MODELS]
    train.add_argument("--model", default="auto", type=_model_name, choices=models)
    train.add_argument("--kernel", choices=KERNELS, help="for a named model")
    train.add_argument("--trend", choices=list(TRENDS), help="for a named model")
    held_out = "share of the rows to test on, not to train on"
    train.add_argument("--holdout", type=float, default=0.0, metavar="SHARE", help=held_out)
    train.add_argument("--seed", type=int, default=0)
    train.add_argument("--save", type=Path, metavar="MODEL")
    train.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw held-out errors, importance and a slice"
    )

    predict = commands.add_parser("predict", help="write a saved model's predictions as CSV")
    predict.set_defaults(run=_predict)
    predict.add_argument("model", type=Path)
    predict.add_argument("file", type=Path)
    predict.add_argument("--inputs", **columns, help="by default, those that the model remembers")
    predict.add_argument("--gradients", action="store_true", help="write the gradients too")
    predict.add_argument(
        "-o", "--out", "--output", type=Path, metavar="FILE", help="by default, standard output"
    )

    for command in (train, predict):
        command.add_argument("--memory-limit-gb", type=float, metavar="GB")
        command.add_argument("--encoding", help="by default found from the file, like the next two")
        command.add_argument("--delimiter", type=_delimiter, help="one character, tab or space")
        command.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    return parser


def _model_name(text: str) -> str:
    """Accept a model's class name too, such as DirectGEK."""
    return re.sub(r"direct[-_]?gek", "direct-gek", text.lower())


def _delimiter(text: str) -> str:
    if len(delimiter := _DELIMITER_NAMES.get(text, text)) != 1:
        raise argparse.ArgumentTypeError(f"expected one character, tab or space; got {text!r}")
    return delimiter


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            options.run(options, Dialect(options.encoding, options.delimiter, options.decimal))
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except Exception as error:
        _tell("error", error if isinstance(error, ValueError | ImportError) else repr(error))
        return 1
    return 0


def _tell(kind: str, message: object) -> None:
    tqdm.write(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def _progress() -> Iterator[None]:
    """Count a fit's steps on a terminal, once it has taken long enough to wonder."""
    with tqdm(unit=" steps", disable=None, leave=False, delay=_SECONDS_BEFORE_PROGRESS) as bar:

        def step(stage: str) -> None:
            bar.set_description(f"fitting: {stage}", refresh=False)
            bar.update()

        with listening(step):
            yield


def _check_targets(targets: Sequence[Path | None], sources: Sequence[Path | None]) -> None:
    """Fail before the work, and never write over an input."""
    taken = [path.resolve() for path in sources if path]
    for target in filter(None, targets):
        check_writable(target)
        if target.resolve() in taken:
            raise ValueError(f"{target} is already used by this command; write to another file")
        taken.append(target.resolve())


def _fit(options: argparse.Namespace, dialect: Dialect) -> None:
    _check_targets([options.save, options.plot], [options.file, options.gradient_file])
    if options.plot:
        import_extra("matplotlib", "plot")
    second = read_table(options.gradient_file, dialect) if options.gradient_file else None
    table = read_table(options.file, dialect)
    data = training_data(table, options.inputs, options.output, options.gradients, second)
    train, test = _split(len(data.X), options.holdout, options.seed)
    print(f"data: {len(train)} runs to train, {len(test)} held out, {data.X.shape[1]} inputs")
    for output, pairs in zip(data.y.columns, data.pairing, strict=False):
        pairing = ", ".join(f"{name} <- {column}" for name, column in pairs.items())
        print(f"gradients of {output}: {pairing}")
    start = time.perf_counter()
    with _progress():
        model = _fitted(options, data, train)
    print(f"model: {model}\ntime: {time.perf_counter() - start:.2f} s")
    held_out = (data.X.iloc[test], data.y.iloc[test]) if len(test) else ()
    if held_out:
        predicted = model.predict(held_out[0]).reshape(len(test), -1).T
        actual = torch.tensor(held_out[1].to_numpy()).T
        for output, scaled, relative in zip(
            data.y.columns, nrmse(predicted, actual), relative_error(predicted, actual), strict=True
        ):
            print(f"held-out error of {output}: NRMSE {scaled:.4g}, relative error {relative:.4g}")
    if options.save:
        model.save(options.save)
        print(f"saved: {options.save}")
    if options.plot:
        from .plots import plot_summary

        with replacing(options.plot) as draft:
            plot_summary(model, *held_out).savefig(draft, format=options.plot.suffix[1:] or "png")
        print(f"plot: {options.plot}")


def _split(count: int, holdout: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if seed < 0:
        raise ValueError(f"--seed must not be negative; got {seed}")
    if not 0 <= holdout < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1; got {holdout}")
    held = round(holdout * count)
    if holdout and not 2 <= held < count:
        raise ValueError(
            f"--holdout {holdout} holds out {held} of {count} rows; it needs 2 to test and 1 "
            "to train"
        )
    order = np.random.default_rng(seed).permutation(count) if held else np.arange(count)
    return order[: count - held], order[count - held :]


def _fitted(options: argparse.Namespace, data: Dataset, rows: np.ndarray) -> Surrogate:
    X, y, dy = data.X.iloc[rows], data.y.iloc[rows], None if data.dy is None else data.dy[rows]
    if y.shape[1] == 1:
        y, dy = y.iloc[:, 0], None if dy is None else dy[:, 0]
    settings = {name: value for name in ("kernel", "trend") if (value := getattr(options, name))}
    if options.model == "auto":
        if settings:
            raise ValueError(
                "--model auto chooses the kernel and the trend itself; name a model to set them"
            )
        return fit(X, y, dy, seed=options.seed, memory_limit_gb=options.memory_limit_gb)
    settings["memory_limit_gb"] = options.memory_limit_gb
    if options.model in _VALUE_MODELS:
        return _doubted(_VALUE_MODELS[options.model](X, y, **settings), y.index, options.seed)
    if dy is None:
        raise ValueError(f"--model {options.model} needs --gradients or --gradient-file")
    return _doubted(_GRADIENT_MODELS[options.model](X, y, dy, **settings), y.index, options.seed)


def _doubted(model: Surrogate, lines: pd.Index, seed: int) -> Surrogate:
    """Fit a named model, with the warnings that `gk.fit` would give of its data and its skill."""
    runs = current(model).runs
    if doubt := absurd_doubt(runs, absurd_values(runs), lines):
        warn(f"{doubt}. Delete such runs, or use --model auto, which leaves them out")
    state = current(model.fit(seed))
    if doubt := skill_doubt(
        state, state.misses(seed, _HELD_OUT_RUNS).errors * state.fit.scaling.spread
    ):
        warn(doubt)
    return model


def _predict(options: argparse.Namespace, dialect: Dialect) -> None:
    _check_targets([options.out], [options.model, options.file])
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    runs = current(model).runs
    layout, d = runs.layout, runs.X.shape[-1]
    if layout.trials:
        raise ValueError(
            f"{options.model} holds a batch of trials {layout.trials}; predict with it from Python"
        )
    X = query_points(read_table(options.file, dialect), options.inputs, model.input_names, d)
    shape = (len(X), layout.outputs or 1)
    mean = model.predict(X).reshape(shape).numpy()
    variance = model.predict_variance(X, noise=True).reshape(shape).numpy()
    gradient = model.predict_gradient(X).reshape(*shape, d).numpy() if options.gradients else None
    text = prediction_csv(X, layout.output_labels(), mean, np.sqrt(variance), gradient)
    if options.out is None:
        sys.stdout.write(text)
    else:
        with replacing(options.out) as draft:
            draft.write_text(text, encoding="utf-8")
