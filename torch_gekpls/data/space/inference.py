"""The space of a data frame that has text in it, and that came without one."""

import numpy as np
import pandas as pd

from ...support.checks import ArrayLike, as_tensor, column_names, require_finite
from .inputs import Categorical, Input, Integer, Real
from .space import Space

# Levels for each run. With more, few runs share one: the column holds ids, or misread numbers.
MOST_LEVELS_PER_RUN = 0.8


def text_columns(X: ArrayLike) -> list[str]:
    """Those of a data frame in which no cell is a number."""
    if not isinstance(X, pd.DataFrame) or not column_names(X):
        return []
    others = (name for name, dtype in X.dtypes.items() if dtype.kind not in "fiub")
    return [name for name in others if _is_text(X[name])]


def _is_text(cells: pd.Series) -> bool:
    distinct = pd.Series(cells.dropna().astype(object).map(str).unique(), dtype=object)
    has_words = any(isinstance(cell, str) for cell in cells)
    is_number = pd.to_numeric(distinct, errors="coerce").notna()
    # Numbers in a categorical are still read as numbers, unless it has words among them.
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    return has_words and not (is_number.all() if is_categorical else is_number.any())


def inferred_space(X: pd.DataFrame, dy: ArrayLike, known: dict[str, Input] | None = None) -> Space:
    """Text is a category, and a column of whole numbers that has no derivative is a count."""
    known = known or {}
    texts = text_columns(X)
    worded = {*texts, *(name for name, kind in known.items() if isinstance(kind, Categorical))}
    numbers = {name: _numbers(name, X[name]) for name in X if name not in worded}
    counts = _counts(X, numbers, dy)

    def kind(name: str) -> Input:
        if name in known:
            return known[name]
        if name in texts:
            return _category(name, X[name])
        low, high = numbers[name].min(), numbers[name].max()
        return Integer(low, high) if name in counts else Real(low, high)

    return Space({name: kind(name) for name in X})


def _numbers(name: str, cells: pd.Series) -> np.ndarray:
    column = as_tensor(f"{name} in X", cells)
    require_finite(f"{name} in X", column, 0)
    return column.numpy()


def _category(name: str, cells: pd.Series) -> Categorical:
    if cells.isna().any():
        raise ValueError(f"X has no {name} in row {int(cells.isna().to_numpy().argmax())}")
    levels = sorted(cells.unique(), key=str)
    if len(levels) > max(MOST_LEVELS_PER_RUN * len(cells), 1):
        raise ValueError(
            f"X has {len(levels)} different texts in the {len(cells)} rows of {name!r}, such as "
            f"{levels[0]!r}; leave that column out, or name its levels in a Space"
        )
    return Categorical(levels)


def _counts(X: pd.DataFrame, numbers: dict[str, np.ndarray], dy: ArrayLike) -> set[str]:
    whole = {name for name, column in numbers.items() if not (column % 1).any()}
    typed = {name for name in whole if X[name].dtype.kind in "iub"}
    if dy is None:
        return typed
    slopes = as_tensor("dy", dy)
    width = slopes.shape[-1] if slopes.ndim > 1 else 1
    if width in (len(numbers), X.shape[1]):
        is_unknown = slopes.reshape(-1, width).isnan().all(0).tolist()
        names = numbers if width == len(numbers) else X.columns
        return whole & {name for name, unknown in zip(names, is_unknown, strict=True) if unknown}
    return typed if width == len(numbers) - len(typed) else whole
