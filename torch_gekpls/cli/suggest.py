"""`torch-gekpls suggest`."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..data.space.rules import LinearRules
from ..io.tables.datasets import Dataset
from ..io.tables.table import Table, key
from ..optimize import Optimizer
from ..optimize.constants import MOST_AT_ONCE
from ..support.checks import integer
from ..support.lettering import as_typed
from ..support.memory import require_memory
from ..support.reporting import listed, warn
from .constraints import limits_and_rules
from .fixed_inputs import fixed_levels, rows_at_fixed_values, without_categories
from .inputs import RunTables, pairing_lines, run_files
from .output import check_picture, check_tables, check_targets, save_figure, tell, write
from .ranges import box_of, named_inputs, ranges_of

_COPIES = 10  # of the slopes of each run and bound; an estimate
_SLOW_COUNT = 50  # which takes a few seconds; a log gets no progress bar
_PENDING = ("pending", "running", "queued")


def run(options: argparse.Namespace) -> None:
    check_targets([options.out, options.plot], run_files(options))
    check_tables(options.out)
    check_picture(options.plot)
    count = integer("--count", options.count, 1, MOST_AT_ONCE)
    whole, constraints, is_pending = _read(options)
    print(*pairing_lines(whole), sep="\n", file=sys.stderr)
    ranges = ranges_of(options.bounds, [*whole.X])
    levels = fixed_levels(whole, ranges)
    is_kept = rows_at_fixed_values(whole, ranges, levels)
    data, is_pending = without_categories(whole, is_kept), is_pending[is_kept]
    signs = np.r_[-1.0 if options.maximize else 1.0, np.ones(data.y.shape[1] - 1)]
    assert data.dy is not None
    X, values, slopes = data.X.to_numpy(), data.y.to_numpy() * signs, data.dy * signs[:, None]
    waiting, X, values, slopes = X[is_pending], *(part[~is_pending] for part in (X, values, slopes))
    lines = data.y.index[~is_pending]
    box, d = box_of(ranges, [*data.X]), data.X.shape[1]
    elements = _COPIES * d * (values.size + np.isfinite(box).any(0).sum())
    require_memory(
        elements, options.memory_limit_gb, f"a step in {d:,} inputs", "fewer inputs or runs"
    )
    settings = {name: getattr(options, name) for name in ("tol", "global_search", "seed")}
    optimizer = Optimizer(
        (data.X if len(data.X) else whole.X[data.X.columns]).iloc[0].to_numpy(),
        Bounds(*box),
        constraints,
        **settings,
    )
    if len(X):
        optimizer.tell(X, values[:, 0], slopes[:, 0], values[:, 1:], slopes[:, 1:], at_once=count)
    optimizer._expect(waiting)
    result, done = optimizer.result, optimizer.done
    failed = np.isnan(result.history.fun)
    if failed.any():
        places = f"{data.y.index.name}s {listed(lines[failed])}"
        warn(
            f"{failed.sum()} runs lack an output or a derivative, and count as failed ({places}); "
            "for one that is still running, write pending as its output"
        )
    if not np.isnan(result.fun):
        place = lines[np.flatnonzero((result.x == X).all(1) & ~failed)[0]]
        best = f"{data.y.columns[0]} = {signs[0] * result.fun:.10g}, violation {result.maxcv:.2g}"
        tell("best", f"{data.y.index.name} {place}: {best}")
    if done:
        tell("done", result.message)
    elif count >= _SLOW_COUNT:
        tell("note", f"choosing {count} designs, which takes a while")
    designs = pd.DataFrame(X[:0] if done else optimizer.ask(count), columns=data.X.columns)
    designs = designs.astype({name: int for name, given in ranges.items() if given.is_count})
    write(designs.assign(**levels)[whole.X.columns], options.out)
    if options.plot:
        from ..plots import plot_history

        figure = plot_history(result)
        as_typed(figure.axes[0].set_ylabel(f"{'−' * options.maximize}{data.y.columns[0]}"))
        save_figure(figure, options.plot)


def _read(options: argparse.Namespace) -> tuple[Dataset, list[Any], np.ndarray]:
    """The objective is the first output, and the constrained columns follow.

    With them, which rows are pending.
    """
    tables = RunTables.read(options)
    table = tables.outputs or tables.main
    inputs = {*map(key, [*tables.main.split(options.inputs), *named_inputs(options.bounds)])}
    limits, rules = limits_and_rules(options.constraints, partial(_columns, table, inputs))
    selectors = options.output or (["y"] if table.arrays else [])
    objective = {column for text in table.split(selectors) for column in table.find(text)}
    if selectors and len(objective := objective - limits.keys()) != 1:
        raise ValueError(
            f"--output selects {len(objective)} columns that have no constraint; it needs one, "
            "the objective"
        )
    columns = [*objective, *limits] if selectors else []
    data = tables.dataset(columns, keep_failed=True)
    if data.dy is None:
        raise ValueError("suggest needs gradients; give --gradients or --gradient-file")
    words = table.cells.iloc[:, columns[:1]].map(lambda cell: str(cell).strip().lower())
    is_pending = data.y.index.isin(words.index[words.isin(_PENDING).any(axis=1)])
    nonlinear = [NonlinearConstraint(None, *pair) for pair in limits.values()]
    return data, [*nonlinear, *_linear(rules, data)], is_pending


def _columns(table: Table, inputs: set[str], selector: str) -> list[int]:
    """That a limit is on; none if it names an input outright, or is a sum."""
    if key(selector) in inputs:
        return []
    try:
        return table.find(selector)
    except ValueError:
        if {*selector} & {*"+-*/"}:
            return []
        raise


def _linear(texts: Sequence[str], data: Dataset) -> list[LinearConstraint]:
    is_level = data.is_level
    rules = LinearRules.parsed(texts, [*data.X], np.zeros_like(is_level), is_level)
    matrix = rules.matrix[:, ~is_level]
    return [LinearConstraint(matrix, rules.lower, rules.upper)] if len(matrix) else []
