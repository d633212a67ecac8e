"""A file's columns, chosen by name, pattern or position."""

import fnmatch
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ...support.reporting import listed
from .numbers import AmbiguousNumber, is_missing, to_numbers
from .text import decode, parse

_POSITIONS = re.compile(r"(\d+)(?:[-:](\d+))?")
_LISTED_NAMES = 12
FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Dialect:
    """What the user says of a text file; None is found from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def key(name: str) -> str:
    """A name without its case, padding or Unicode spelling."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    cells: pd.DataFrame  # indexed by line, or by row for .npz
    has_header: bool
    decimal: str | None = None
    arrays: dict[str, list[int]] = field(default_factory=dict)  # the columns of each .npz array

    def find(self, selector: str) -> list[int]:
        """The columns that one name, glob, position or range of positions (from 1) selects."""
        wanted, keys = key(selector), [key(name) for name in self.names]
        if arrays := [name for name in self.arrays if name == selector] or [
            name for name in self.arrays if key(name) == wanted
        ]:
            return self.arrays[arrays[0]]
        if exact := [index for index, name in enumerate(keys) if name == wanted]:
            same_case = [index for index in exact if self.names[index] == selector.strip()]
            if len(exact) > 1 and len(same_case) != 1:
                raise ValueError(
                    f"{self.path} has {len(exact)} columns named {selector!r}; choose by position"
                )
            return same_case or exact
        if positions := _POSITIONS.fullmatch(wanted):
            first, last = int(positions[1]), int(positions[2] or positions[1])
            if not 1 <= first <= last <= len(keys):
                raise ValueError(
                    f"{self.path} has columns 1 to {len(keys)}, so {selector!r} is out of range"
                )
            return list(range(first - 1, last))
        if matches := [
            index for index, name in enumerate(keys) if fnmatch.fnmatchcase(name, wanted)
        ]:
            return matches
        if not self.has_header:
            raise ValueError(
                f"{self.path} has no header, so {selector!r} matches nothing; choose columns "
                f"by position, from 1 to {len(keys)}"
            )
        known = listed(self.names, _LISTED_NAMES)
        raise ValueError(f"no column of {self.path} matches {selector!r}; its columns are {known}")

    def split(self, selectors: Sequence[str]) -> list[str]:
        """Selectors with comma-separated lists taken apart, unless a column has that very name."""
        keys = {key(name) for name in self.names}
        parts = ([text] if key(text) in keys else text.split(",") for text in selectors)
        return [part for group in parts for part in group if part.strip()]

    def numbers(self, columns: list[int], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The cells as floats, with NaN for any that is no number."""
        cells = self.cells.iloc[rows, columns]
        if self.arrays:
            return cells.to_numpy(np.float64)
        try:
            return to_numbers(cells, self.decimal, self.cells)
        except AmbiguousNumber as error:
            cause = "has an unclear decimal mark; give --decimal . or --decimal ,"
            self.reject(cells.eq(error.cell).to_numpy(), columns, rows, cause)
            raise

    def checked_numbers(
        self, columns: list[int], rows: np.ndarray | slice = slice(None), gaps: bool = False
    ) -> np.ndarray:
        """Finite numbers, or with `gaps` also NaN for a cell that is marked as missing."""
        cells = self.cells.iloc[rows]
        if not self.arrays and (short := cells.isna().any(axis=1)).any():
            line = short.idxmax()
            raise ValueError(
                f"{self.path}, line {line}: {cells.loc[line].count()} cells, but the table has "
                f"{len(self.names)} columns"
            )
        values = self.numbers(columns, rows)
        bad = ~np.isfinite(values)
        if gaps and bad.any():
            bad &= ~cells.iloc[:, columns].map(lambda cell: is_missing(str(cell))).to_numpy(bool)
        self.reject(bad, columns, rows, "is not a finite number")
        return values

    def reject(
        self, bad: np.ndarray, columns: list[int], rows: np.ndarray | slice, cause: str
    ) -> None:
        """Raise a ValueError that names the first cell where `bad` holds, if there is one."""
        if bad.any():
            row, column = np.argwhere(bad)[0]
            cells = self.cells.iloc[rows, columns[column]]
            line = f"{'row' if self.arrays else 'line'} {cells.index[row]}"
            place = f"{line}, column {self.names[columns[column]]}"
            raise ValueError(f"{self.path}, {place}: {str(cells.iloc[row])!r} {cause}")


def read_table(path: Path, dialect: Dialect) -> Table:
    """Read delimited text, or the arrays of an .npz file side by side."""
    if path.suffix.lower() == ".npz":
        return _read_arrays(path)
    header, cells = parse(decode(path, dialect.encoding), path, dialect.delimiter)
    names = [
        _unescape(name) or f"column{index}"
        for index, name in enumerate(header or [""] * cells.shape[1], 1)
    ]
    return Table(path, names, cells, header is not None, dialect.decimal)


def _unescape(name: str) -> str:
    return name[1:] if name.startswith(tuple("'" + start for start in FORMULA_STARTS)) else name


def _read_arrays(path: Path) -> Table:
    if path.is_file() and not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not an .npz archive, or is cut short")
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
    except (ValueError, zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"{path} is not a readable .npz archive of numbers: {error}") from None
    arrays = {
        name: array
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.ndim and array.dtype.kind in "fiub"
    }
    if not arrays:
        raise ValueError(f"{path} has no arrays of numbers")
    # Arrays of another length, such as bounds, are no part of the table.
    lengths = [len(array) for name, array in arrays.items() if key(name) == "x"] or [
        max(map(len, arrays.values()))
    ]
    names: list[str] = []
    columns, blocks = {}, []
    for name, array in arrays.items():
        if len(array) == lengths[0]:
            added = [
                name + "_".join(str(i + 1) for i in index) for index in np.ndindex(array.shape[1:])
            ]
            columns[name] = list(range(len(names), len(names) + len(added)))
            names += added
            blocks.append(array.reshape(len(array), -1).astype(np.float64))
        elif key(name) in ("y", "dy"):
            raise ValueError(
                f"{path}: {name} has shape {array.shape}, but there are {lengths[0]} runs"
            )
    return Table(path, names, pd.DataFrame(np.hstack(blocks)), True, arrays=columns)
