"""`torch-gekpls fit`."""

import argparse
import time

import numpy as np
import pandas as pd

from .. import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging, fit, load
from ..data.outliers import absurd_values, absurd_warning
from ..data.runs import MOST_SEPARATE_OUTPUTS
from ..fitting.automatic.report import skill_warning
from ..io.tables.datasets import Dataset
from ..models.surrogate import Surrogate, current
from ..support.reporting import listed, warn
from .inputs import RunTables, run_files
from .output import check_picture, check_targets, save_figure, tell
from .verdict import error_lines

_VALUE_MODELS = {"kriging": Kriging, "kpls": KPLS, "kplsk": KPLSK}
_GRADIENT_MODELS = {"gekpls": GEKPLS, "direct-gek": DirectGEK, "indirect-gek": IndirectGEK}
_MOST_PAIRS = 5  # that fit in a line
_HELD_OUT_RUNS = 100  # enough to tell a model from a constant


def run(options: argparse.Namespace) -> None:
    check_targets([options.save, options.plot], [*run_files(options), options.low_fidelity])
    check_picture(options.plot)
    tables = RunTables.read(options)
    data = tables.dataset(options.output)
    train, test = _split(len(data.X), options.holdout, options.seed)
    print(f"data: {len(train)} runs to train, {len(test)} held out, {data.X.shape[1]} inputs")
    _tell_of_gradients(tables, data, options.model)
    start = time.perf_counter()
    model = _fitted(options, data, train)
    print(f"model: {model}\ntime: {time.perf_counter() - start:.2f} s")
    held_out = (data.X.iloc[test], data.y.iloc[test]) if len(test) else ()
    for line in error_lines(model, *held_out):
        print(line)
    if options.save:
        model.save(options.save)
        print(f"saved: {options.save}")
    if options.plot:
        from ..plots import plot_summary

        save_figure(plot_summary(model, *held_out), options.plot)
        print(f"plot: {options.plot}")


def _tell_of_gradients(tables: RunTables, data: Dataset, model: str) -> None:
    if data.dy is None:
        used = {*data.X.columns, *data.y.columns}
        spare = [
            name
            for one in (tables.main, tables.outputs)
            if one
            for name in one.names
            if name not in used
        ]
        if len(spare) >= data.X.shape[1] and model not in _GRADIENT_MODELS:
            tell("note", f"no gradients were used; give --gradients if {listed(spare)} hold them")
    elif model in _VALUE_MODELS:
        warn(f"--model {model} uses values alone, and ignores the gradients")
        return
    pairings = list(zip(data.y.columns, data.pairing, strict=False))
    is_long = len(pairings) > MOST_SEPARATE_OUTPUTS
    for output, pairs in (pairings[0], pairings[-1]) if is_long else pairings:
        shown = [f"{name} <- {column}" for name, column in pairs.items()]
        if len(shown) > _MOST_PAIRS:
            shown = [*shown[:2], "...", f"{shown[-1]} ({len(shown)} pairs)"]
        print(f"gradients of {output}: {', '.join(shown)}")
    if is_long:
        print(f"gradients of the {len(pairings) - 2} outputs between: paired in the same way")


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
        limit = options.memory_limit_gb
        coarse = options.low_fidelity and load(options.low_fidelity, memory_limit_gb=limit)
        chosen = {"seed": options.seed, "network": options.network, "memory_limit_gb": limit}
        return fit(X, y, dy, low_fidelity=coarse, **chosen)
    if options.network is True or options.low_fidelity:
        flag = "--low-fidelity" if options.low_fidelity else "--network"
        raise ValueError(f"{flag} needs --model auto; {options.model} has none")
    settings["memory_limit_gb"] = options.memory_limit_gb
    if options.model in _VALUE_MODELS:
        return _doubted(_VALUE_MODELS[options.model](X, y, **settings), y.index, options.seed)
    if dy is None:
        raise ValueError(f"--model {options.model} needs --gradients or --gradient-file")
    return _doubted(_GRADIENT_MODELS[options.model](X, y, dy, **settings), y.index, options.seed)


def _doubted(model: Surrogate, lines: pd.Index, seed: int) -> Surrogate:
    """Fit a named model, with the warnings that `gk.fit` would give of its data and its skill."""
    runs = current(model).runs
    if doubt := absurd_warning(runs, absurd_values(runs), lines):
        warn(f"{doubt}. Delete such runs, or use --model auto, which leaves them out")
    state = current(model.fit(seed))
    if doubt := skill_warning(
        state, state.held_out_residuals(seed, _HELD_OUT_RUNS).errors * state.fit.scaling.spread
    ):
        warn(doubt)
    return model
