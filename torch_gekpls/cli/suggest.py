"""`torch-gekpls suggest`."""

import argparse
import re
import sys
from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from ..io.tables.datasets import Dataset
from ..io.tables.predictions import csv_text
from ..io.tables.table import Table
from ..optimize import Optimizer
from ..optimize.constants import MOST_AT_ONCE
from ..support.checks import integer
from ..support.lettering import as_typed
from ..support.memory import require_memory
from ..support.reporting import listed, warn
from .inputs import RunTables, pairing_lines, run_files
from .output import check_picture, check_targets, save_figure, tell, write
from .ranges import box_of, number

_COPIES = 10  # of the slopes of each run and bound; an estimate
_PENDING = ("pending", "running", "queued")
_RULE = re.compile(r"(.+?)\s*(<=|>=|==?|<|>)\s*([^<>=]+)")


def run(options: argparse.Namespace) -> None:
    check_targets([options.out, options.plot], run_files(options))
    check_picture(options.plot)
    count = integer("--count", options.count, 1, MOST_AT_ONCE)
    data, constraints, is_pending = _read(options)
    print(*pairing_lines(data), sep="\n", file=sys.stderr)
    signs = np.r_[-1.0 if options.maximize else 1.0, np.ones(data.y.shape[1] - 1)]
    assert data.dy is not None
    X, values, slopes = data.X.to_numpy(), data.y.to_numpy() * signs, data.dy * signs[:, None]
    waiting, X, values, slopes = X[is_pending], *(part[~is_pending] for part in (X, values, slopes))
    lines = data.y.index[~is_pending]
    box, d = box_of(options.bounds, [*data.X]), data.X.shape[1]
    elements = _COPIES * d * (values.size + np.isfinite(box).any(0).sum())
    require_memory(
        elements, options.memory_limit_gb, f"a step in {d:,} inputs", "fewer inputs or runs"
    )
    settings = {name: getattr(options, name) for name in ("tol", "global_search", "seed")}
    optimizer = Optimizer(
        data.X.iloc[0].to_numpy(),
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
    write(csv_text([*data.X], X[:0] if done else optimizer.ask(count)), options.out)
    if options.plot:
        from ..plots import plot_history

        figure = plot_history(result)
        as_typed(figure.axes[0].set_ylabel(f"{'−' * options.maximize}{data.y.columns[0]}"))
        save_figure(figure, options.plot)


def _read(options: argparse.Namespace) -> tuple[Dataset, list[NonlinearConstraint], np.ndarray]:
    """The objective is the first output, and the constrained columns follow.

    With them, which rows are pending.
    """
    tables = RunTables.read(options)
    table = tables.outputs or tables.main
    limits = _limits(options.constraints, table)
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
    slopes = data.dy[data.y.notna().all(axis=1)]
    if len(slopes) and (absent := data.X.columns[np.isnan(slopes).all(0).any(0)].tolist()):
        raise ValueError(
            f"suggest needs the derivatives in every input; {listed(absent)} lack them"
        )
    words = table.cells.iloc[:, columns[:1]].map(lambda cell: str(cell).strip().lower())
    is_pending = data.y.index.isin(words.index[words.isin(_PENDING).any(axis=1)])
    return data, [NonlinearConstraint(None, *pair) for pair in limits.values()], is_pending


def _limits(rules: Sequence[str], table: Table) -> dict[int, tuple[float, float]]:
    limits: dict[int, tuple[float, float]] = {}
    for rule in rules:
        if not (parts := _RULE.fullmatch(rule.strip())):
            raise ValueError(f"--constraints has {rule!r}; expected a rule such as 'Lift>=0.5'")
        limit = number("--constraints", parts[3], np.nan)
        for column in table.find(parts[1]):
            low, high = limits.get(column, (-np.inf, np.inf))
            low = low if "<" in parts[2] else max(low, limit)
            high = high if ">" in parts[2] else min(high, limit)
            if low > high:
                raise ValueError(f"--constraints allows no value of {table.names[column]}")
            limits[column] = low, high
    return limits
