"""A data frame as a table, with its columns of lists taken apart."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .size import Guard
from .table import Table, numbered


def table_of(
    path: Path, names: Sequence[str], cells: pd.DataFrame, labels: Collection[int], guard: Guard
) -> Table:
    """A column of lists becomes an array, after all the others, so that those keep their places."""
    names, labels, parts = [*names], {*labels}, [cells]
    arrays, ragged = dict[str, np.ndarray](), list[str]()
    for column, name in enumerate(names.copy()):
        if not (shapes := _shapes(cells.iloc[:, column])):
            continue
        if len(shapes) > 1:
            ragged.append(name)
            continue
        (shape,) = shapes
        width = math.prod(shape)
        guard.check(numbers=len(cells) * (len(names) + width), columns=len(names) + width)
        if width and (block := _stacked(cells.iloc[:, column], width)) is not None:
            arrays[name] = len(names) + np.arange(width).reshape(shape)
            names += numbered(name, shape)
            labels.add(column)
            parts.append(pd.DataFrame(block, cells.index))
    notes = [f"{name} holds lists of unequal length, and cannot be used" for name in ragged]
    whole = pd.concat(parts, axis=1, ignore_index=True) if arrays else cells
    table = Table.of(path, names, whole.rename_axis("row"), notes, arrays)
    return replace(table, labels=frozenset(labels))


def _is_list(cell: object) -> bool:
    return isinstance(cell, list | np.ndarray)


def _shapes(cells: pd.Series) -> set[tuple[int, ...]]:
    """Of its lists. An empty one beside others is a failed run's."""
    if cells.dtype != object:
        return set()
    shapes = {_shape(cell) for cell in cells if _is_list(cell)}
    return shapes - {(0,)} or shapes


def _shape(cell: Sequence | np.ndarray) -> tuple[int, ...]:
    return (len(cell), *(_shape(cell[0]) if len(cell) and _is_list(cell[0]) else ()))


def _stacked(cells: pd.Series, width: int) -> np.ndarray | None:
    """(rows, width), with NaN for what is null; None unless the lists hold numbers."""
    block = np.full((len(cells), width), np.nan)
    try:
        for row, cell in enumerate(cells):
            if _is_list(cell) and len(cell):
                block[row] = np.array(_as_lists(cell), dtype=np.float64).reshape(width)
    except (TypeError, ValueError):
        return None
    return block


def _as_lists(cell: Sequence | np.ndarray) -> Sequence | np.ndarray:
    """Arrow nests arrays of objects, which NumPy does not stack."""
    return [*map(_as_lists, cell)] if _is_list(cell) and len(cell) and _is_list(cell[0]) else cell
