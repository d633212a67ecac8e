"""The three forms of a design.

- The user's: a row of a data frame, with each category's level.
- Values, (m,): a number for each input, which for a category is its level's position.
- Coded, (d,): a model's columns. A category has one for each level, which holds 0 or 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...support.checks import ArrayLike, as_tensor, column_names
from ...support.reporting import listed
from .inputs import Categorical, Input, Real

_NO_LEVEL = -1  # of a column that holds a number


class Coding:
    """Its arrays have an entry for each input, but `source` and `level` one for each column."""

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self.names, kinds = tuple(inputs), list(inputs.values())
        self.levels = {i: x.levels for i, x in enumerate(kinds) if isinstance(x, Categorical)}
        self.is_level = np.array([isinstance(kind, Categorical) for kind in kinds])
        self.is_real = np.array([isinstance(kind, Real) for kind in kinds])
        self.is_count = ~self.is_real & ~self.is_level
        self.is_log = np.array([isinstance(kind, Real) and kind.log for kind in kinds])
        self.low, self.high = np.array([_ends(kind) for kind in kinds], dtype=float).T

        columns = []
        for axis, name in enumerate(self.names):
            own = [(f"{name}={x}", axis, i) for i, x in enumerate(self.levels.get(axis, ()))]
            columns += own or [(name, axis, _NO_LEVEL)]
        self.columns = tuple(label for label, _, _ in columns)
        self.source = np.array([axis for _, axis, _ in columns])
        self.level = np.array([level for _, _, level in columns])

    @property
    def real_columns(self) -> list[int]:
        return np.flatnonzero(self.is_real[self.source]).tolist()

    @property
    def real_names(self) -> list[str]:
        return [self.columns[column] for column in self.real_columns]

    def box(self) -> np.ndarray:
        """(2, d), of the columns."""
        ends = np.stack([self.low, self.high])[:, self.source]
        return np.where(self.level == _NO_LEVEL, ends, [[0.0], [1.0]])

    # From one form to another.

    def coded(self, values: Tensor) -> Tensor:
        """Differentiable in the numbers."""
        if not self.levels:
            return values
        spread, level = values[..., self.source.tolist()], values.new_tensor(self.level)
        return spread.where(level == _NO_LEVEL, (spread == level).to(values.dtype))

    def values(self, coded: Tensor) -> np.ndarray:
        """A category takes the level whose column is the largest."""
        table = coded.detach().cpu().numpy()
        if not self.levels:
            return table.astype(float)
        parts = (table[..., self.source == axis] for axis in range(len(self.names)))
        own = [x.argmax(-1) if i in self.levels else x[..., 0] for i, x in enumerate(parts)]
        return np.stack(own, -1).astype(float)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """Of values (n, m). Counts are rounded."""
        columns: dict[str, Any] = {}
        for axis, (name, column) in enumerate(zip(self.names, values.T, strict=True)):
            column = column if self.is_real[axis] else column.round().astype(np.int64)
            levels = self.levels.get(axis)
            columns[name] = column if levels is None else [levels[code] for code in column]
        return pd.DataFrame(columns)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values at these shares of each range. Every count and level has an equal share."""
        low, high = self._straightened(self.low), self._straightened(self.high)
        values = low + shares * (high - low + ~self.is_real)
        values = np.exp(values, out=values, where=self.is_log)
        return np.where(self.is_real, values, np.floor(values)).clip(self.low, self.high)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at`, with a count or a level at the middle of its share."""
        low, high = self._straightened(self.low), self._straightened(self.high)
        width = high - low + ~self.is_real
        from_low = self._straightened(values) - low + ~self.is_real / 2
        return from_low / np.where(width > 0, width, 1.0)

    def unit_columns(self, values: np.ndarray) -> Tensor:
        """Coded, with each number as its share, so that distances treat the inputs alike."""
        return self.coded(torch.from_numpy(np.where(self.is_level, values, self.shares(values))))

    def _straightened(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300), out=values.astype(float), where=self.is_log)

    # What the user passes.

    def encoded(self, name: str, X: ArrayLike) -> ArrayLike:
        """Coded, and no tensor unless X is one. It may be coded already, or one design by name."""
        if isinstance(X, pd.Series) and set(self.names) <= set(X.index):
            X = X.to_dict()
        if isinstance(X, Mapping):
            is_single = not any(np.ndim(value) for value in X.values())
            table = self.encoded(name, pd.DataFrame([X] if is_single else X))
            return np.asarray(table)[0] if is_single else table
        if hasattr(X, "columns") and (given := column_names(X)):
            if set(self.columns) <= set(given) and not set(self.names) <= set(given):
                return X[list(self.columns)]
            if missing := [own for own in self.names if own not in given]:
                raise ValueError(f"{name} lacks the column {missing[0]!r}, which is an input")
            X = X[list(self.names)]
            return self._from_cells(name, np.asarray(X, dtype=object)) if self.levels else X
        return self._by_position(name, X) if self.levels else X

    def _by_position(self, name: str, X: ArrayLike) -> ArrayLike:
        if isinstance(X, list | tuple) and X and isinstance(X[0], Tensor):
            X = as_tensor(name, X)
        table = X if isinstance(X, Tensor | np.ndarray) else np.array(X, dtype=object)
        width = table.shape[-1] if table.ndim else 0
        if width == len(self.columns) and not _has_text(table):
            return X
        if len(self.names) == 1 and table.ndim == 1:
            table, width = table[:, None], 1
        if width != len(self.names) or isinstance(X, Tensor):
            raise ValueError(
                f"{name} has shape {tuple(table.shape)}; expected a data frame of "
                f"{listed(self.names, 12)}, or the {len(self.columns)} coded columns "
                f"{listed(self.columns, 20)}, as `space.encode` gives them"
            )
        coded = self._from_cells(name, table.reshape(-1, width))
        return coded.reshape(*table.shape[:-1], len(self.columns))

    def _from_cells(self, name: str, cells: Any) -> np.ndarray:
        columns = [
            self._positions(name, axis, column)
            if axis in self.levels
            else as_tensor(f"{self.names[axis]} in {name}", pd.Series(column))
            for axis, column in enumerate(cells.T)
        ]
        return self.coded(torch.stack(columns, -1)).numpy()

    def _positions(self, name: str, axis: int, cells: np.ndarray) -> Tensor:
        """A file may spell the level 2 as "2" or "2.0"."""
        levels = self.levels[axis]
        known: dict[Any, int] = {str(level): code for code, level in enumerate(levels)}
        known |= {float(x): code for code, x in enumerate(levels) if not isinstance(x, str)}
        codes = []
        for cell in cells.tolist():
            spellings = (str(cell), str(cell).strip(), _number_in(cell))
            code = next((known[text] for text in spellings if text in known), None)
            if code is None:
                raise ValueError(
                    f"{name} has {self.names[axis]} = {cell!r}, which is none of its levels: "
                    f"{listed(levels, 12)}"
                )
            codes.append(code)
        return torch.tensor(codes, dtype=torch.float64, device="cpu")

    def per_column(
        self, name: str, slopes: Tensor, y_shape: tuple[int, ...], fill: float
    ) -> Tensor:
        """What is given for each real input, with `fill` for the columns of the others.

        Whatever was given for those is ignored, since a zero mostly stands for none.
        """
        real = self.real_columns
        slopes = slopes[..., None] if len(real) == 1 and slopes.shape == y_shape else slopes
        width = slopes.shape[-1] if slopes.ndim else None
        if width == len(self.columns):
            slopes = slopes[..., real]
        elif width == len(self.names):
            slopes = slopes[..., np.flatnonzero(self.is_real).tolist()]
        elif width != len(real):
            raise ValueError(
                f"{name} has shape {tuple(slopes.shape)}; expected a last axis of {len(real)}, "
                f"one for each real input ({listed(self.real_names, 12) or 'there is none'})"
            )
        whole = slopes.new_full((*slopes.shape[:-1], len(self.columns)), fill)
        whole[..., real] = slopes
        return whole


def _ends(kind: Input) -> tuple[float, float]:
    return (0, len(kind.levels) - 1) if isinstance(kind, Categorical) else (kind.low, kind.high)


def _has_text(table: Tensor | np.ndarray) -> bool:
    if isinstance(table, Tensor) or table.dtype.kind in "fiub":
        return False
    return any(isinstance(cell, str) for cell in table.flat)


def _number_in(cell: object) -> float | None:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
