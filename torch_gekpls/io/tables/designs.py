"""The columns of a table that are inputs, some of which may be categories."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.space.inference import MOST_LEVELS_PER_RUN
from .numbers import is_missing
from .table import Rows, Table, selected


class Declared(NamedTuple):
    """The names or patterns of the columns that the user calls categories, and counts."""

    levels: Sequence[str] = ()
    counts: Sequence[str] = ()


def positions(table: Table, columns: list[int], patterns: Sequence[str]) -> list[int]:
    """Among the columns, of those that a pattern names or matches."""
    names = [table.names[column] for column in columns]
    chosen = {name for pattern in patterns for name in selected(names, pattern)}
    return [position for position, name in enumerate(names) if name in chosen]


def categories(table: Table, columns: list[int], rows: Rows, declared: Declared) -> list[int]:
    """The positions of those that are declared, or that hold a few different words."""
    named = positions(table, columns, declared.levels)
    return [i for i, column in enumerate(columns) if i in named or _has_levels(table, column, rows)]


def _has_levels(table: Table, column: int, rows: Rows) -> bool:
    """Ids, and numbers with a unit, stay the mistakes that they are."""
    if table.cells.dtypes.iloc[column].kind in "fiu":
        return False
    cells = table.cells.iloc[rows, column]
    words = {str(cell).strip() for cell in cells.dropna()}
    are_words = all(word[:1].isalpha() for word in words if not is_missing(word))
    are_few = len(words) <= max(MOST_LEVELS_PER_RUN * len(cells), 1)
    return are_words and are_few and not all(map(is_missing, words))


def designs_in(
    table: Table,
    columns: list[int],
    names: Sequence[str],
    worded: Collection[int],
    rows: Rows = slice(None),
    checks: bool = True,
) -> pd.DataFrame:
    """Numbers, which it `checks` to be finite; but text at the positions `worded`."""
    numeric = [i for i in range(len(columns)) if i not in worded]
    count = len(np.arange(len(table.cells))[rows])
    numbers = np.empty((count, 0))
    if numeric:
        read = table.checked_numbers if checks else table.numbers
        numbers = read([columns[i] for i in numeric], rows)
    designs = pd.DataFrame(numbers, columns=[names[i] for i in numeric], copy=False)
    for i in sorted(worded):
        designs.insert(i, names[i], pd.Series(table.words(columns[i], rows), dtype=object))
    return designs
