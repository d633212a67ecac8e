"""A sheet as lines of text, so that its titles, units and totals are found as in any other file."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import compress
from typing import IO, Any, NamedTuple

import numpy as np

from ...support.reporting import import_extra, listed, warn
from .numbers import UNSAVED_FORMULA, is_number
from .size import Guard
from .table import Dialect, key

Cells = Iterator[tuple[int, int, object]]  # row and column from 1, and the value
# So few cells beyond so many empty rows or columns were typed there by accident.
_MOST_STRAYS, _GAPS = 10, (1000, 100)


class Sheet(NamedTuple):
    lines: list[str]  # with tabs between the cells
    notes: list[str]


def read_xlsx(archive: zipfile.ZipFile, file: IO[bytes], dialect: Dialect, guard: Guard) -> Sheet:
    openpyxl = import_extra("openpyxl", "files")
    blank = openpyxl.cell.read_only.EMPTY_CELL
    # A writer that computes nothing asks for this, and may store a zero for each formula.
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    # The shared texts and the styles are loaded whole, as trees.
    trees = (x.file_size for x in archive.infolist() if re.fullmatch(r"xl/\w+\.xml", x.filename))
    guard.check(characters=10 * sum(trees))

    @cache
    def book(values: bool) -> Any:
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)

    def stored(title: str, values: bool) -> Iterator[Any]:
        sheet, passed = book(values)[title], 0
        sheet.reset_dimensions()  # or every row would be as wide as the farthest cell
        for row in sheet.iter_rows():
            if (passed := passed + len(row)) and row:
                far = _reaching(row[-1].row, row[-1].column) if row[-1] is not blank else ""
                guard.check(characters=2 * passed, cause=far, is_partial=True)
                yield from (cell for cell in row if cell is not blank)

    @cache
    def formulas(title: str) -> set[tuple[int, int]]:
        return {(cell.row, cell.column) for cell in stored(title, False) if cell.data_type == "f"}

    def cells(title: str) -> Cells:
        for cell in stored(title, True):
            value = "nan" if cell.data_type == "e" else cell.value
            is_void = cell.data_type == "n" and (value is None or (is_stale and value == 0))
            if is_void and (cell.row, cell.column) in formulas(title):
                value = UNSAVED_FORMULA
            yield cell.row, cell.column, value

    sheets = {sheet.title: partial(cells, sheet.title) for sheet in book(True).worksheets}
    hidden = {sheet.title for sheet in book(True).worksheets if sheet.sheet_state != "visible"}
    return _chosen(sheets, hidden, dialect, guard)


def read_xls(file: IO[bytes], dialect: Dialect, guard: Guard) -> Sheet:
    xlrd = import_extra("xlrd", "files")
    content = guard.whole(file).getvalue()
    guard.check(words=len(content) / 6)  # a number takes six bytes at least
    book = xlrd.open_workbook(
        file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    spelled: dict[int, Callable[[Any], object]] = {
        xlrd.XL_CELL_NUMBER: lambda value: int(value) if value.is_integer() else value,
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: lambda _: "nan",
    }

    def cells(title: str) -> Cells:
        for row, found in enumerate(book.sheet_by_name(title).get_rows(), 1):
            for column, cell in enumerate(found, 1):
                yield row, column, spelled.get(cell.ctype, str)(cell.value)

    sheets = {title: partial(cells, title) for title in book.sheet_names()}
    hidden = {title for title in sheets if book.sheet_by_name(title).visibility}
    return _chosen(sheets, hidden, dialect, guard)


def _chosen(
    sheets: Mapping[str, Callable[[], Cells]], hidden: set[str], dialect: Dialect, guard: Guard
) -> Sheet:
    """The one that is named, or the first in sight, or behind a cover the only one with numbers."""

    def read(title: str) -> tuple[np.ndarray, list[str]]:
        return _texts(sheets[title](), dialect.decimal or ".", guard)

    def labelled(titles: Iterable[str]) -> str:
        return listed([title + " (hidden)" * (title in hidden) for title in titles])

    if (name := dialect.sheet) is not None:
        if not (named := [title for title in sheets if key(title) == key(name)]):
            raise ValueError(f"it has no sheet {name!r}, only {labelled(sheets)}")
        return Sheet(_lines(*read(named[0]), guard), [])
    shown = [title for title in sheets if title not in hidden] or [*sheets]
    title, (places, texts) = shown[0], read(shown[0])
    if len(sheets) > 1 and not any(map(is_number, texts)):
        able = [x for x in shown if any(is_number(str(cell[2])) for cell in sheets[x]())]
        if len(able) != 1:
            raise ValueError(f"its first sheet has no numbers; give --sheet, of {labelled(sheets)}")
        title, (places, texts) = able[0], read(able[0])
    others = labelled(other for other in sheets if other != title)
    notes = [f"read the sheet {title!r}; --sheet chooses another, of {others}"] * (len(sheets) > 1)
    return Sheet(_lines(places, texts, guard), notes)


def _texts(cells: Cells, decimal: str, guard: Guard) -> tuple[np.ndarray, list[str]]:
    """The cells that hold something, and their places (·, 2)."""
    places, texts, size, checked = list[int](), list[str](), 0, 0
    for row, column, value in cells:
        if value is not None and (text := " ".join(str(value).split())):
            places += row, column
            # A number has no mark in the file, so it gets that of the numbers typed as text.
            texts.append(text.replace(".", decimal) if isinstance(value, float) else text)
            if (size := size + len(text)) > checked:
                guard.check(characters=size, words=len(texts), numbers=len(texts), is_partial=True)
                checked = size + size // 10
    return np.array(places, int).reshape(-1, 2), texts


def _lines(places: np.ndarray, texts: list[str], guard: Guard) -> list[str]:
    if not texts:
        return []
    kept = ~(_is_stray(places[:, 0], _GAPS[0]) | _is_stray(places[:, 1], _GAPS[1]))
    if kept.any() and not kept.all():
        names = listed([_address(*place) for place in places[~kept]])
        warn(f"{guard.path}: left out the cells {names}, which lie far from the table")
        places, texts = places[kept], [*compress(texts, kept)]
    (height, width), (rows, starts) = places.max(0), np.unique(places[:, 0], return_index=True)
    far, area = _reaching(*places[places.prod(1).argmax()]), len(rows) * width
    guard.check(characters=area, numbers=area, lines=height, columns=int(width), cause=far)
    lines = ["\n"] * height
    for row, start, end in zip(rows, starts, [*starts[1:], len(texts)], strict=True):
        cells, line = np.full(width, "", object), io.StringIO()
        cells[places[start:end, 1] - 1] = texts[start:end]
        csv.writer(line, delimiter="\t", lineterminator="\n").writerow(cells)
        lines[row - 1] = line.getvalue()
    return lines


def _is_stray(positions: np.ndarray, gap: int) -> np.ndarray:
    used, inverse = np.unique(positions, return_inverse=True)
    blocks = (np.diff(used, prepend=used[0]) > gap).cumsum()[inverse]
    sizes = np.bincount(blocks)
    return (sizes[blocks] <= _MOST_STRAYS) & (blocks > sizes.argmax())


def _reaching(row: int, column: int) -> str:
    return f" that reaches the cell {_address(row, column)}"


def _address(row: int, column: int) -> str:
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"
