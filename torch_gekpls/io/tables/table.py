"""A file's columns, chosen by name, pattern or position."""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...support.reporting import listed
from .numbers import UNSAVED_FORMULA, AmbiguousNumber, is_missing, to_numbers

_POSITIONS = re.compile(r"(column)?(\d+)(?:[-:](\d+))?")
_ID = re.compile(
    r"(.*[\W_])?(id|name|label|case|run|design|sample|index|idx|no|number|tag)\W*|(run|case|design)id"
)
_LISTED_NAMES, _QUOTED = 12, 80
FORMULA_STARTS = ("=", "+", "-", "@")
Rows = np.ndarray | slice


class Dialect(NamedTuple):
    """What the user says of a file; None is found from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line, or zero for none
    sheet: str | None = None
    memory_limit_gb: float | None = None
    wanted: tuple[str, ...] = ()  # names or patterns of some columns that will be used


def key(name: str, keeps_case: bool = False) -> str:
    """A name without its case, padding or Unicode spelling."""
    name = " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split())
    return name if keeps_case else name.casefold()


def numbered(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's columns, for the shape of one run's part."""
    return [name + "_".join(str(i + 1) for i in at) for at in np.ndindex(shape)]


def is_id(name: str) -> bool:
    return bool(_ID.fullmatch(key(name)))


def matches(name: str, pattern: str) -> bool:
    """Brackets list characters, or stand for themselves as in OpenMDAO's `x[*]`."""
    return any(fnmatch.fnmatchcase(name, p) for p in (pattern, pattern.replace("[", "[[]")))


def selected(names: Sequence[str], selector: str) -> list[str]:
    """Those that it names, exactly or in any case; or else those that it matches."""
    wanted = key(selector)
    found = [name for name in names if name == selector]
    found = found or [name for name in names if key(name) == wanted]
    return found or [name for name in names if matches(key(name), wanted)]


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    cells: pd.DataFrame  # whose index is named "line" or "row"
    has_header: bool
    notes: tuple[str, ...] = ()  # what was skipped or assumed
    # The columns of each named array, shaped as one run's part of it.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    labels: frozenset[int] = frozenset()  # columns that only number the rows, as pandas' index
    written: Callable[[int], list[str]] | None = None  # a line's cells as the file spells them
    decimal: str = "."
    grouping: bool = False

    @classmethod
    def of(
        cls,
        path: Path,
        names: list[str],
        cells: pd.DataFrame,
        notes: Sequence[str] = (),
        arrays: dict[str, np.ndarray] | None = None,
    ) -> Self:
        escaped = tuple("'" + start for start in FORMULA_STARTS)
        filled = [
            name[name.startswith(escaped) :] or f"column{index}"
            for index, name in enumerate(names, 1)
        ]
        labels = frozenset([0] if any(names) and not names[0] else [])
        return cls(path, filled, cells, any(names), (), arrays or {}, labels).noting(notes)

    def noting(self, notes: Sequence[str]) -> Self:
        return replace(self, notes=(*self.notes, *(f"{self.path}: {note}" for note in notes)))

    def with_text(self, written: Callable[[int], list[str]], decimal: str, grouping: bool) -> Self:
        return replace(self, written=written, decimal=decimal, grouping=grouping)

    @property
    def unit(self) -> str:
        return str(self.cells.index.name)

    @property
    def data_columns(self) -> list[int]:
        return [column for column in range(len(self.names)) if column not in self.labels]

    @cached_property
    def array_of(self) -> dict[int, str]:
        """For each column that is part of an array, its name."""
        return {i: name for name, block in self.arrays.items() for i in block.ravel().tolist()}

    @cached_property
    def by_key(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            found.setdefault(key(name), []).append(column)
        return found

    def find(self, selector: str) -> list[int]:
        """The columns that one name, glob, position or range of positions (from 1) selects."""
        wanted = key(selector)
        if arrays := [name for name in self.arrays if name == selector] or [
            name for name in self.arrays if key(name) == wanted
        ]:
            return self.arrays[arrays[0]].ravel().tolist()
        if wanted in self.by_key:
            return [self.named(selector)]
        if positions := _POSITIONS.fullmatch(wanted):
            first, last = int(positions[2]), int(positions[3] or positions[2])
            return self._opened(self._at(selector, first, last, bool(positions[1])))
        if found := self._matching(wanted):
            return sorted(set(found) - self.labels or found)
        if found := self._matching(f"{wanted}/*") or self._in_a_group(wanted):
            return found
        if not self.has_header:
            raise ValueError(
                f"{self.path} has no header, so {selector!r} matches nothing; choose columns "
                f"by position, from 1 to {len(self.names)}"
            )
        raise ValueError(f"no column of {self.path} matches {selector!r}; {self._hint(wanted)}")

    def named(self, name: str) -> int:
        """The column of this name, which is never taken as a position or a pattern."""
        if not (found := self.by_key.get(key(name))):
            raise ValueError(f'{self.path} has no column "{name}"; {self._hint(key(name))}')
        same_case = [column for column in found if self.names[column] == name.strip()]
        if len(found) > 1 and len(same_case) != 1:
            raise ValueError(
                f"{self.path} has {len(found)} columns named {name!r}; choose by position"
            )
        return (same_case or found)[0]

    def _matching(self, pattern: str) -> list[int]:
        return sorted(i for name, own in self.by_key.items() if matches(name, pattern) for i in own)

    def _in_a_group(self, wanted: str) -> list[int]:
        """The column called `group/name`, if no other group has that name."""
        found = [own for name, own in self.by_key.items() if name.endswith(f"/{wanted}")]
        return found[0] if len(found) == 1 else []

    def _opened(self, columns: list[int]) -> list[int]:
        """A column of lists stands for the array that was made of it."""
        lists = {i: self.arrays.get(self.names[i]) for i in self.labels.intersection(columns)}
        blocks = (i if (block := lists.get(i)) is None else block for i in columns)
        return [column for block in blocks for column in np.ravel(block).tolist()]

    def _at(self, selector: str, first: int, last: int, explicit: bool) -> list[int]:
        near = (first, last) if first != last else (first - 1, first + 1)
        if not explicit and any(str(number) in self.by_key for number in near):
            raise ValueError(
                f"{selector!r} is ambiguous, since the columns of {self.path} have numbers for "
                f"names; list the names one by one, or write column{selector} for positions"
            )
        if not 1 <= first <= last <= len(self.names):
            raise ValueError(
                f"{self.path} has columns 1 to {len(self.names)}, so {selector!r} is out of range"
            )
        return list(range(first - 1, last))

    def _hint(self, wanted: str) -> str:
        known = {key(name): name for name in (*self.arrays, *self.names)}
        nearest = difflib.get_close_matches(wanted, known, 1)
        guess = f"did you mean {known[nearest[0]]!r}? Its" if nearest else "its"
        return f"{guess} columns are {listed(self.names, _LISTED_NAMES)}"

    def split(self, selectors: Sequence[str]) -> list[str]:
        """Selectors with comma-separated lists taken apart, unless a column has that very name."""
        parts = (
            [text] if key(text) in self.by_key or text in self.arrays else text.split(",")
            for text in selectors
        )
        return [part for group in parts for part in group if part.strip()]

    def text(self, row: int, columns: Sequence[int]) -> list[str]:
        """Cells as the file has them."""
        if self.written is None:
            return [str(self.cells.iat[row, column]) for column in columns]
        cells = self.written(self.cells.index[row])
        return [cells[column] if column < len(cells) else "" for column in columns]

    def numbers(self, columns: list[int], rows: Rows = slice(None)) -> np.ndarray:
        """The cells as floats, with NaN for any that is no number."""
        cells = self.cells.iloc[:, columns]
        rows = slice(None) if isinstance(rows, np.ndarray) and len(rows) == len(cells) else rows
        if all(dtype.kind in "fiu" for dtype in cells.dtypes):
            return cells.to_numpy(np.float64, na_value=np.nan)[rows]
        return np.stack([self._column(column, rows) for column in columns]).T

    def _column(self, column: int, rows: Rows) -> np.ndarray:
        cells = self.cells.iloc[rows, column]
        if cells.dtype.kind in "fiu":
            return cells.to_numpy(np.float64, na_value=np.nan)
        try:
            return to_numbers(cells.tolist(), self.decimal, self.grouping)
        except AmbiguousNumber as error:
            cause = "has an unclear decimal mark; give --decimal . or --decimal ,"
            self.reject(cells.eq(error.cell).to_numpy()[:, None], [column], rows, cause)
            raise

    def checked_numbers(
        self, columns: list[int], rows: Rows = slice(None), gaps: bool = False
    ) -> np.ndarray:
        """Finite numbers, or with `gaps` also NaN for a cell that is marked as missing."""
        self._reject_short_lines(rows)
        values = self.numbers(columns, rows)
        bad = ~np.isfinite(values)
        for place in np.flatnonzero(bad.any(0)) if gaps else ():
            cells = self.cells.iloc[rows, columns[place]]
            bad[:, place] &= cells.notna().to_numpy()
            for row in np.flatnonzero(bad[:, place]):
                bad[row, place] = not is_missing(str(cells.iat[row]))
        self.reject(bad, columns, rows, "is not a finite number")
        return values

    def words(self, column: int, rows: Rows = slice(None)) -> list[str]:
        """A category's levels as the file has them, so that "none" stays one."""
        places = np.arange(len(self.cells))[rows]
        words = [self.text(row, [column])[0].strip() for row in places]
        is_lost = self.cells.iloc[rows, column].isna().to_numpy() & (self.written is None)
        is_empty = np.array([not word for word in words], dtype=bool)
        self.reject((is_lost | is_empty)[:, None], [column], rows, "names no level")
        return words

    def _reject_short_lines(self, rows: Rows) -> None:
        last = self.cells.iloc[rows, -1]
        for line in last.index[last.isna()] if self.written else ():
            if self.written and (count := len(self.written(line))) < len(self.names):
                raise ValueError(
                    f"{self.path}, line {line}: {count} cells, but the table has "
                    f"{len(self.names)} columns"
                )

    def reject(self, bad: np.ndarray, columns: list[int], rows: Rows, cause: str) -> None:
        """Raise a ValueError that names the first cell where `bad` holds, if there is one."""
        if bad.any():
            row, column = np.argwhere(bad)[0]
            row, column = np.arange(len(self.cells))[rows][row], columns[column]
            place = f"{self.unit} {self.cells.index[row]}, column {self.names[column]}"
            if (text := self.text(row, [column])[0]) == UNSAVED_FORMULA:
                raise ValueError(
                    f"{self.path}, {place}: the cell is a formula with no stored value; open the "
                    "workbook in a spreadsheet, and save it"
                )
            raise ValueError(f"{self.path}, {place}: {text[:_QUOTED]!r} {cause}")
