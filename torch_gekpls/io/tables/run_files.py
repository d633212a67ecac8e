"""Gradients from a file for each run, as SU2 writes them: a row for each input."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .arrays import side_by_side
from .numbers import is_number
from .pairing import shared_start
from .reading import read_table
from .size import Guard
from .table import Dialect, Table, is_id, key

_COUNTER = re.compile(r"i?_?(var(iable)?|dv|param(eter)?)[ _]?(no|number|index|id)?")


def read_gradients(
    path: Path, selectors: list[str], dialect: Dialect, runs: Table
) -> tuple[Table, list[str]]:
    """The table, and what selects from it. A pattern stands for a file for each of the `runs`."""
    if path.exists() or not re.search(r"[*?]", str(path)):
        return read_table(path, dialect), selectors
    paths, order = _in_order(path, runs)
    guard, first = Guard(path, dialect.memory_limit_gb), read_table(Path(paths[0]), dialect)
    wanted = first.split(selectors) or (["grad*"] if len(first.names) > 1 else ["1"])
    columns = list(dict.fromkeys(column for text in wanted for column in first.find(text)))
    names, labels = [first.names[column] for column in columns], _row_labels(first, columns)
    guard.check(numbers=len(paths) * len(first.cells) * len(columns))
    if labels and all(label.isdecimal() for label in labels):
        labels = sorted(labels, key=int)
    gradients = []
    for table in (first, *(read_table(Path(name), dialect) for name in paths[1:])):
        own = [table.named(name) for name in names] if first.has_header else columns
        if len(table.cells) != len(first.cells) or len(table.names) <= max(own):
            raise ValueError(f"{table.path} and {paths[0]} differ in their number of derivatives")
        rows = {label: row for row, label in enumerate(_row_labels(table, own))}
        if labels and rows.keys() != set(labels):
            raise ValueError(f"{table.path} and {paths[0]} name different inputs in their rows")
        slopes = table.checked_numbers(own, gaps=True)
        gradients.append(slopes[[rows[label] for label in labels]] if labels else slopes)
    # One that is called GRADIENT, or nothing, says no more than that.
    names = ["dy"] if re.fullmatch(r"grad(ient)?s?|column\d+", key(",".join(names))) else names
    stacked = np.moveaxis(np.stack(gradients), 2, 0)
    stacked = stacked[..., 0] if len(first.cells) == 1 else stacked  # a column for each input
    table = side_by_side(dict(zip(names, stacked, strict=True)), Dialect(), guard)
    if labels and not labels[0].isdecimal():
        table = replace(table, names=[f"{name}/{label}" for name in names for label in labels])
    return table.noting([f"read a gradient from each of {len(paths)} files, {order}"]), names


def _row_labels(table: Table, gradients: list[int]) -> list[str]:
    """The inputs' names or numbers, if a column has them."""
    for column, name in enumerate(table.names[:2]):
        labels = [table.text(row, [column])[0] for row in range(len(table.cells))]
        counts = all(map(str.isdecimal, labels)) and (is_id(name) or _COUNTER.fullmatch(key(name)))
        is_label = counts or not any(map(is_number, labels))
        if column not in gradients and is_label and 1 < len(set(labels)) == len(labels):
            return [str(int(label)) for label in labels] if counts else labels
    return []


def _in_order(pattern: Path, runs: Table) -> tuple[list[str], str]:
    """As a column of the runs' ids has them, or else by the numbers in their paths."""
    if not (paths := sorted(glob.glob(str(pattern)), key=_tokens)):
        raise ValueError(f"no file matches {pattern}")
    by_mark = dict(zip(_what_differs(paths), paths, strict=True))
    for column, (name, dtype) in enumerate(zip(runs.names, runs.cells.dtypes, strict=True)):
        if len(by_mark) == len(runs.cells) > 1 and (is_id(name) or dtype.kind not in "fiu"):
            marks = _what_differs([*map(str, runs.cells.iloc[:, column])])
            if set(marks) == by_mark.keys() and len(by_mark) == len(paths):
                return [by_mark[mark] for mark in marks], f"paired with the runs by {name}"
    return paths, f"in the order {paths[0]} to {paths[-1]}"


def _tokens(text: str) -> tuple[str | int, ...]:
    return tuple(int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text))


def _what_differs(texts: Sequence[str]) -> list[tuple[str, ...]]:
    """The words and numbers of each, less those with which all start or end."""
    words = [
        [word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", key(text))] for text in texts
    ]
    start, end = (shared_start([own[::step] for own in words]) for step in (1, -1))
    return [tuple(own[start : len(own) - end]) for own in words]
