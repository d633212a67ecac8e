"""Finds the encoding, the delimiter and the header of a text table; pandas then parses it."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from ...support.reporting import warn
from .numbers import is_missing, is_number

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//)+\s*")
_BLANK = re.compile(r'[\s,;|"]*')
_UNIT = re.compile(r"[\[(].*[\])]|-*")
_SAMPLE_LINES = 40


def decode(path: Path, encoding: str | None) -> str:
    """The file's text. Unmarked, it is UTF-8, UTF-16 by its zero bytes, or else Windows-1252."""
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text; save it as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding that Python knows") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{path} is not {encoding} text ({error}); give --encoding") from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252; if names look wrong, give "
                "--encoding"
            )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; expected CSV or .npz")
    return text


def parse(text: str, path: Path, delimiter: str | None) -> tuple[list[str] | None, pd.DataFrame]:
    """The header, if there is one, and the cells as text, indexed by line number.

    A cell that a short row lacks is NaN; an empty one is "".
    """
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = {number: line for number, line in numbered if not _BLANK.fullmatch(line)}
    content = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
    sample = list(content.values())[-_SAMPLE_LINES:]
    delimiter = delimiter or max(_DELIMITERS, key=lambda option: _score(sample, option))
    rows = [cells for line in sample if any(map(is_number, cells := _split(line, delimiter)))]
    if not rows:
        raise ValueError(f"{path} has no rows of numbers")
    width = max(Counter(map(len, reversed(rows))).items(), key=lambda item: (item[1], item[0]))[0]
    rows = [cells for cells in rows if len(cells) == width]
    numeric = [
        i for i in range(width) if 2 * sum(is_number(cells[i]) for cells in rows) > len(rows)
    ]
    header, header_line, start = _find_header(lines, delimiter, numeric, width)
    body = {
        number: line for number, line in content.items() if number >= start and line != header_line
    }
    if not body:
        raise ValueError(f"{path} has no rows of numbers")
    width = width if header is None else len(header)
    counts = pd.Series({number: _count(line, delimiter) for number, line in body.items()})
    try:
        cells = pd.read_csv(
            io.StringIO(
                "\n".join(
                    line.strip() if delimiter == WHITESPACE else line for line in body.values()
                )
            ),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            header=None,
            names=range(max(width, counts.max())),
            dtype=object,
            na_filter=False,
            skipinitialspace=delimiter != "\t",
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"{path} cannot be parsed; check its quotes: {error}") from None
    if len(cells) != len(body):
        raise ValueError(
            f"{path} has a quoted cell that runs over the end of a line; remove the line break"
        )
    cells.index = counts.index
    overflow = cells.iloc[:, width:].fillna("").map(str.strip).ne("").any(axis=1)
    if overflow.any():
        number = overflow.idxmax()
        advice = "; decimal commas need quotes or another delimiter" if delimiter == "," else ""
        raise ValueError(
            f"{path}, line {number}: {counts[number]} cells, but the table has {width} "
            f"columns{advice}"
        )
    cells = cells.iloc[:, :width].mask(counts.to_numpy()[:, None] <= range(width))
    while (
        width > 1
        and not (header and header[width - 1])
        and cells[width - 1].fillna("").eq("").all()
    ):
        width -= 1  # a delimiter that ends every line
    return header and header[:width], cells.iloc[:, :width]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return [cell.strip() for cell in next(reader, [])]


def _count(line: str, delimiter: str) -> int:
    if '"' in line or delimiter == WHITESPACE:
        return len(_split(line, delimiter))
    return line.count(delimiter) + 1


def _score(sample: list[str], delimiter: str) -> int:
    """Numbers found, less the cells that have digits and yet are no number."""
    cells = [cell for line in sample for cell in _split(line, delimiter)]
    return sum(1 if is_number(cell) else -any(map(str.isdigit, cell)) for cell in cells)


def _find_header(
    lines: dict[int, str], delimiter: str, numeric: list[int], width: int
) -> tuple[list[str] | None, str | None, int]:
    """The names, their line, and the number of the line where the data starts.

    The header is the last line that names every numeric column, before a full row of numbers.
    """
    header, header_line, start, commented = None, None, None, False
    for position, (number, line) in enumerate(lines.items()):
        comment = _COMMENT.match(line)
        cells = _split(line[comment.end() :] if comment else line, delimiter)
        chosen = [cells[index] for index in numeric if index < len(cells)]
        numbers = sum(map(is_number, chosen))
        counters = _counter(0, width - 1), _counter(1, width)
        counting = position == 0 and width > 2 and cells[1:] in counters
        if numbers and not counting:
            if not comment and len(chosen) == len(numeric):
                start = start or number
                if numbers == len(numeric):
                    break
        elif (
            header
            and not commented
            and not comment
            and len(cells) == len(header)
            and _are_units(chosen)
        ):
            start = number + 1
        elif _names_columns(cells, chosen, width, delimiter) and (
            not comment or (len(cells) == width and (commented or not header))
        ):
            header, header_line, start, commented = cells, line, number + 1, bool(comment)
    return header, header_line, start or 1


def _counter(start: int, stop: int) -> list[str]:
    """The header that pandas writes for unnamed columns."""
    return [str(number) for number in range(start, stop)]


def _names_columns(cells: list[str], chosen: list[str], width: int, delimiter: str) -> bool:
    if delimiter == WHITESPACE and len(cells) != width:
        return False
    named = sum(not is_missing(cell) for cell in chosen)
    # One blank is allowed, for the index column that pandas and R write.
    return named >= max(len(chosen) - (not cells[0]), min(2, width), 1) or (
        named == len(chosen) == 1 and len(cells) == width and all(cells)
    )


def _are_units(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells)) or len(set(cells)) < len(cells)
