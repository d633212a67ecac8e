"""Finds the delimiter and the rows of a text table; pandas then parses them."""

import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...support.reporting import listed, warn
from .header import COMMENT, RECORD, WHITESPACE, Header, Shape, find_header, split
from .lines import are_touching, set_apart
from .numbers import MISSING, is_number, proven_mark
from .size import MOST_COLUMNS, Guard
from .table import Dialect, Table
from .tecplot import refuse_blocks

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_BLANK = re.compile(r'[\s,;|"]*')
_HAS_NUMBER = re.compile(r"""(?:^|[\s,;|:("'])[-+−–]?[.,]?\d""")
# A number comes first, or after an id. Such a line needs no closer look.
_USUAL_ROW = re.compile(r'\s*+(?:"?\w[\w .-]*?"?[,;\t ]\s*+)??"?-?\d[\d.]*+["\s,;|eE]')
_VECTOR = re.compile(r"\(+[-+]?\d[^()]*\s[^()]*\)")  # as OpenFOAM writes
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 8000
# Before 3.1, pandas' default loses the last digits.
_EXACT: dict = (
    {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
)


def parse(
    lines: list[str], path: Path, dialect: Dialect, guard: Guard, is_on_disk: bool = False
) -> Table:
    """The lines have their ends. pandas is twice as quick on a file that `is_on_disk` as it is."""
    if len(longest := max(lines, key=len, default="")) > MOST_COLUMNS:
        spaced = sum(1 for _ in islice(re.finditer(r"\S+", longest), MOST_COLUMNS + 1))
        guard.check(columns=max(spaced, *(1 + longest.count(x) for x in _DELIMITERS[:-1])))
    sample = _sample(lines, path)
    if dialect.delimiter in (None, WHITESPACE) and _are_spaced(sample) and are_touching(sample):
        lines = set_apart(lines)
        sample, is_on_disk = _sample(lines, path), False
    if all(map(_VECTOR.search, sample[len(sample) // 2 :])):
        lines = [re.sub("[()\t]", " ", x) if _VECTOR.search(x) else x for x in lines]
        sample, is_on_disk = _sample(lines, path), False
    shape = _shape(sample, dialect.delimiter, path)
    header = find_header(lines, shape, dialect.header)
    numbers = _row_numbers(lines, shape, header, path)
    delimiter = shape.delimiter
    mark = proven_mark(cell for row in shape.rows for cell in row[: _SAMPLE_CHARACTERS // 20])
    mark = (dialect.decimal, True) if dialect.decimal else mark
    cells = _read_rows(lines, numbers, shape, mark[0], guard, is_on_disk)
    short = cells.index[cells.iloc[:, -1].isna()] if delimiter == WHITESPACE else []
    if are_touching([lines[number - 1] for number in short]):  # in rows that the sample missed
        return parse(set_apart(lines), path, dialect, guard)
    width = len(header.names or shape.rows[0])
    if (overflow := cells.iloc[:, width:].notna().any(axis=1)).any():
        number = overflow.idxmax()
        advice = "; decimal commas need quotes or another delimiter" if delimiter == "," else ""
        raise ValueError(
            f"{path}, line {number}: {len(split(lines[number - 1], delimiter))} cells, but the "
            f"table has {width} columns{advice}"
        )
    names = list(header.names or [""] * width)
    cells = cells if cells.shape[1] == width else cells.reindex(columns=range(width))
    while len(names) > 1 and not names[-1] and cells[len(names) - 1].isna().all():
        names.pop()  # a delimiter that ends every line
    table = Table.of(path, names, cells.iloc[:, : len(names)], header.notes)
    return table.with_text(lambda number: split(lines[number - 1], delimiter), *mark)


def _are_spaced(sample: list[str]) -> bool:
    return not any(mark in sample[-1] for mark in ",;|")


def _sample(lines: list[str], path: Path) -> list[str]:
    """Lines that have numbers, from all over the file and above all from its end."""
    lines = [line for line in lines if line != "\n"]
    step = max(1, len(lines) // _SAMPLE_LINES)
    spread = sorted({*range(0, len(lines), step), *range(len(lines))[-_SAMPLE_LINES:]})
    found = [x for i in spread if _HAS_NUMBER.search(x := lines[i]) and not RECORD.match(x)]
    found = [line for line in found if not COMMENT.match(line)] or found
    if not found:
        raise ValueError(f"{path} has no rows of numbers")
    kept = max(3, _SAMPLE_CHARACTERS // len(found[-1]))
    return found[:: -max(1, len(found) // kept)][::-1]


def _shape(sample: list[str], delimiter: str | None, path: Path) -> Shape:
    def score(option: str) -> tuple[bool, int]:
        """Whether it finds numbers; and how many, less the other cells with digits."""
        cells = [cell for line in sample[-20:] for cell in split(line[:300], option)]
        marks = [1 if is_number(cell) else -any(map(str.isdigit, cell)) for cell in cells]
        return 1 in marks, sum(marks)

    delimiter = delimiter or max(_DELIMITERS, key=score)
    rows = [cells for line in sample if any(map(is_number, cells := split(line, delimiter)))]
    if not rows:
        raise ValueError(f"{path} has no rows of numbers")
    width = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]
    rows = [cells for cells in rows if len(cells) == width]
    numeric = [i for i in range(width) if 2 * sum(is_number(row[i]) for row in rows) > len(rows)]
    return Shape(delimiter, rows, numeric)


def _row_numbers(lines: list[str], shape: Shape, header: Header, path: Path) -> list[int]:
    """From 1. What is left out, besides blank lines and comments, is said."""
    commented, repeats, delimiter = [], [], shape.delimiter
    usual = np.fromiter(map(bool, map(_USUAL_ROW.match, lines)), bool)
    usual[: header.start] = False
    if any(map(_USUAL_ROW.match, header.lines)):
        usual &= [line not in header.lines for line in lines]
    for number in (np.flatnonzero(~usual) + 1).tolist():
        if RECORD.match(line := lines[number - 1]):
            refuse_blocks(line, f"{path}, line {number}")
        elif number <= header.start or _BLANK.fullmatch(line):
            continue
        elif line in header.lines or header.is_repeated(line, delimiter, f"{path}, line {number}"):
            repeats.append(number)
        elif not (comment := COMMENT.match(line)):
            usual[number - 1] = True
        elif any(shape.is_run(split(text, delimiter)) for text in (line, line[comment.end() :])):
            commented.append(number)
    rows = (np.flatnonzero(usual) + 1).tolist()
    if repeats:
        header.notes.append(f"the header is repeated, and was skipped, in lines {listed(repeats)}")
    if commented and rows:
        warn(
            f"left out {len(commented)} rows of {path} that start as comments do (lines "
            f"{listed(commented)}); if they are runs, put their first cell in quotes"
        )
    if not (rows or commented):
        raise ValueError(f"{path} has no rows of numbers")
    return rows or commented


def _read_rows(
    lines: list[str], numbers: list[int], shape: Shape, decimal: str, guard: Guard, is_on_disk: bool
) -> pd.DataFrame:
    """Columns of numbers become floats, with NaN for what is missing; others stay text."""
    delimiter, rows, above = shape.delimiter, [lines[i - 1] for i in numbers], numbers[0] - 1
    # pandas would skip on from an odd quote above the rows, and read on below them.
    is_on_disk &= not any(line.count('"') % 2 for line in lines[:above])
    end, path, size = above + len(rows), guard.path, sum(map(len, lines))
    is_on_disk &= numbers[-1] == end and not "".join(lines[end:]).strip("\n")

    def read(width: int) -> pd.DataFrame:
        area, words = len(rows) * width, len(rows) * (shape.width - len(shape.numeric))
        guard.check(characters=size, lines=len(lines), numbers=area, words=words, columns=width)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                path if is_on_disk else io.BytesIO("".join(rows).encode()),
                skiprows=above * is_on_disk,
                compression=None,
                sep=r"\s+" if delimiter == WHITESPACE else delimiter,
                names=range(width),
                decimal=decimal,
                na_values=[*MISSING, "NaN", "NA", "N/A", "#N/A", "NULL", "None"],
                keep_default_na=False,
                skipinitialspace=delimiter != "\t" and " " in rows[0] + rows[-1],
                **_EXACT,
            )

    try:
        try:
            cells = read(max(shape.width, len(split(rows[0], delimiter))))
        except pd.errors.ParserError:  # a longer row
            cells = read(max(len(split(row, delimiter)) for row in rows))
    except pd.errors.ParserError as error:
        raise ValueError(f"{path} cannot be parsed; check its quotes: {error}") from None
    if len(cells) != len(rows):
        raise ValueError(
            f"{path} has a quote that is never closed"
            + next((f", in line {i}" for i in numbers if lines[i - 1].count('"') % 2), "")
        )
    # pandas holds each column by itself until a copy joins them, which wide tables soon repay.
    cells = cells.copy() if cells.shape[1] > len(cells) else cells
    return cells.set_axis(pd.Index(np.array(numbers), name="line"))
