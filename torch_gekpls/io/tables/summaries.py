"""Finds a spreadsheet's rows of totals and averages, which are no runs."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...support.reporting import listed, warn
from .table import Table

_TOTAL = (
    r"(grand |sub)?-?totals?|total[ei]|sums?|summe|somme|suma|gesamt\w*"
    r"|count|std\.?|st\.? ?dev\w*|standard deviation|variance|\d+%"
)
# A run may be called by one of these too, so the numbers must bear it out.
_STATISTICS: dict[str, Any] = {
    r"mean|average|avg\.?|mittelwert|moyenne|media": np.nanmean,
    r"median": np.nanmedian,
    r"min(imum)?\.?": np.nanmin,
    r"max(imum)?\.?": np.nanmax,
}
_LABEL = re.compile(rf"\W*({'|'.join([_TOTAL, *_STATISTICS])})\s*:?\s*", re.IGNORECASE)
# As a share of a column's largest number: a summary is often printed with three digits.
_ROUNDING = 0.01
_LEAST_RUNS = 3


def without_summaries(table: Table) -> Table:
    cells = table.cells
    if table.arrays:
        return table
    labels: dict[int, str] = {}
    for column in np.flatnonzero([dtype.kind not in "fiub" for dtype in cells.dtypes])[:3]:
        words = enumerate(cells.iloc[:, column].tolist())
        labels |= {i: m[1] for i, x in words if isinstance(x, str) and (m := _LABEL.fullmatch(x))}
    dropped = [row for row, label in labels.items() if _is_summary(table, row, label, labels)]
    if not dropped and _ends_with_sums(cells):
        dropped, labels = [len(cells) - 1], {len(cells) - 1: "the sums"}
    places = {row: f"{cells.index[row]} ({label})" for row, label in sorted(labels.items())}
    if kept := [place for row, place in places.items() if row not in dropped and "%" not in place]:
        warn(f"{table.path}: {table.unit}s {listed(kept)} are named like totals, but were kept")
    if not dropped:
        return table
    note = f"skipped the summary {table.unit}s {listed([places[row] for row in sorted(dropped)])}"
    return replace(table, cells=cells.drop(cells.index[dropped])).noting([note])


def _is_summary(table: Table, row: int, label: str, labels: dict[int, str]) -> bool:
    statistic = next(
        (f for name, f in _STATISTICS.items() if re.fullmatch(name, label, re.I)), None
    )
    if "%" in label:  # a quantile counts only beside a count, as pandas describes a table
        return "count" in labels.values()
    if statistic is None:
        return "total" in label.lower() or set(range(row, len(table.cells))) <= labels.keys()
    numbers = table.cells.select_dtypes("number").to_numpy(np.float64)
    runs = np.delete(numbers, list(labels), 0)
    known = np.isfinite(numbers[row]) & np.isfinite(runs).any(0)
    if not known.any():
        return False
    runs, tolerance = runs[:, known], _ROUNDING * np.nanmax(np.abs(runs[:, known]), 0)
    return bool(np.mean(np.abs(statistic(runs, axis=0) - numbers[row, known]) <= tolerance) > 0.8)


def _ends_with_sums(cells: pd.DataFrame) -> bool:
    """For a last row without a label."""
    numbers = cells.select_dtypes("number")
    if len(cells) <= _LEAST_RUNS or (last := numbers.iloc[-1].dropna()).ne(0).sum() < 2:
        return False
    first = numbers[last.index[0]]  # which settles it cheaply, unless it is a total
    if not np.isclose(first.sum(), 2 * first.iloc[-1], rtol=1e-3, atol=0):
        return False
    # A corner of a grid is the sum of other runs too, but lies no farther out than they do.
    towers = (last.abs() > 2 * numbers[last.index].iloc[:-1].abs().max()).any()
    return bool(towers and np.allclose(numbers[last.index].sum(), 2 * last, rtol=1e-3, atol=0))
