"""Query points from a table, and predictions as a table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .datasets import select
from .numbers import is_number
from .table import Table, is_id, key


def query_columns(
    table: Table, inputs: Sequence[str], names: Sequence[str] | None, d: int
) -> list[int]:
    """The model's inputs: the columns asked for, or those with its names, or else all d."""
    by_position = (
        not names or not table.has_header or all(re.fullmatch(r"column\d+", name) for name in names)
    )
    if inputs:
        columns = select(table, inputs)
        for keeps_case in (False, True) if names and table.has_header else ():
            found = {key(table.names[column], keeps_case): column for column in columns}
            wanted = [key(name, keeps_case) for name in names or ()]
            if len(columns) == len(found) and sorted(found) == sorted(wanted):
                columns = [found[name] for name in wanted]
    elif "x" in map(key, table.arrays) and len(table.find("X")) == d:
        columns = table.find("X")
    elif by_position and len(table.data_columns) == d:
        columns = table.data_columns
    elif names and (table.has_header or names[0] in table.names):
        columns = [table.named(name) for name in names]
    else:
        raise ValueError(
            f"{table.path} has {len(table.data_columns)} columns and the model has {d} inputs; "
            "choose them with --inputs"
        )
    if len(columns) != d:
        raise ValueError(
            f"--inputs selects {len(columns)} columns of {table.path}, but the model has {d} inputs"
        )
    return columns


def id_columns(table: Table, inputs: list[int], outputs: Sequence[str]) -> pd.DataFrame:
    """As written: the other columns that hold words, or are named like an id, or are an index."""
    taken, columns = {*inputs, *(i for x in outputs for i in table.by_key.get(key(x), ()))}, []
    for column, (name, dtype) in enumerate(zip(table.names, table.cells.dtypes, strict=True)):
        if column not in taken:
            cells = table.cells.iloc[:, column]
            counts = table.has_header and column == 0 and dtype.kind in "iu" and cells.is_unique
            words = dtype.kind not in "fiu" and not any(
                map(is_number, map(str, cells.dropna()[:1]))
            )
            columns += [column] * bool(counts or words or is_id(name))
    rows = [table.text(row, columns) for row in range(len(table.cells))] if columns else []
    return pd.DataFrame(rows, columns=[table.names[column] for column in columns], dtype=object)


def prediction_table(
    X: pd.DataFrame,
    outputs: Sequence[str],
    mean: np.ndarray,
    deviation: np.ndarray,
    gradient: np.ndarray | None,
    sloped: Sequence[str],
    ids: pd.DataFrame,
) -> pd.DataFrame:
    """The inputs, then each output's mean (q, k), standard deviation and gradient (q, k, d).

    The gradient is in the inputs `sloped`. The ids come last, so the others keep their places.
    """
    names, blocks = list(X.columns), []
    for index, output in enumerate(outputs):
        names += [f"{output}_mean", f"{output}_std"]
        blocks += [mean[:, index], deviation[:, index]]
        if gradient is not None:
            names += [f"d{output}/d{name}" for name in sloped]
            blocks.append(gradient[:, index])
    parts = X.reset_index(drop=True), pd.DataFrame(np.column_stack(blocks)), ids
    return pd.concat(parts, axis=1).set_axis([*names, *ids.columns], axis=1)
