"""Finds the names above a text table's rows, as solvers and spreadsheets write them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field

from .numbers import is_missing, is_number

WHITESPACE = " "
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|//)+\s*")
# Tecplot's records, and the brackets around a Fluent plot's rows.
RECORD = re.compile(
    r"\s*(ZONE(\s+\w+\s*=|\s*$)|\w*AUXDATA\s|\(+(title|xy/key/label)\s|\)\s*$|(TITLE|FILETYPE|"
    r"[TIJKNEF]|DT|NODES|ELEMENTS|ZONETYPE|DATAPACKING|STRANDID|SOLUTIONTIME)\s*="
    # A run's id may be T=300, but two plain numbers then follow.
    r'(?![^"]*[,;\s][-+.]*\d[^\s,;]*[,;\s]+[-+.]*\d))',
    re.IGNORECASE,
)
VARIABLES = re.compile(r'\s*(#?\s*VARIABLES\s*=|VARIABLES\s+(?=")|\(labels\s)', re.IGNORECASE)
_CONTINUED = re.compile(r"\\\s*$")
LISTED_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,;"']+)""")
_SYMBOL = (
    r"([kMGmcµμun]?(m|g|s|N|Pa|J|W|Hz|K|V|A|mol|bar|l|Nm)|deg\w*|rad\w*|°[CF]?|rpm|ft|in|lbf?|"
    r"psi|kts?|hr?|min|sec|%|1|-+|units?)(\^?-?\d|[²³])?"
)
_BRACKETED = re.compile(r"[\[(<].*[\])>]|-*")
_UNIT = re.compile(rf"{_BRACKETED.pattern}|{_SYMBOL}([/*·. -]{_SYMBOL})*", re.IGNORECASE)


def split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else [*map(str.strip, line.split(delimiter))]
    line = line.replace("\t", " ").strip() if delimiter == WHITESPACE else line
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return [cell.strip() for cell in next(reader, [])]


@dataclass(frozen=True)
class Shape:
    """What a sample of the rows shows."""

    delimiter: str
    rows: list[list[str]]  # those of the usual width
    numeric: list[int]  # the columns that mostly hold numbers

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def is_run(self, cells: list[str]) -> bool:
        """Whether a line is as wide as the rows, and mostly has numbers where they do."""
        found = sum(is_number(cells[i]) for i in self.numeric) if len(cells) == self.width else 0
        return 2 * found > len(self.numeric)


@dataclass
class Header:
    names: list[str] | None = None
    start: int = 0  # the index of the first line that may be a row
    lines: list[str] = field(default_factory=list)  # the names' own line, and the units'
    notes: list[str] = field(default_factory=list)

    def is_repeated(self, line: str, delimiter: str, place: str) -> bool:
        """Whether a later line has these names again. Other columns from there on are an error."""
        listing = VARIABLES.match(line)
        start = opening.end() if (opening := listing or COMMENT.match(line)) else 0
        cells = split(_unbracketed(line[start:]), delimiter)
        own, other = ([x.casefold() for x in names if x] for names in (self.names or [], cells))
        shared = sum(not is_number(name) for name in set(own) & set(other))
        if own != other and (listing or 2 * shared > max(len(own), len(other), 2)):
            raise ValueError(
                f"{place}: a second header, whose columns differ from the first's or are in "
                "another order; make them the same"
            )
        return bool(own) and own == other


def find_header(lines: list[str], shape: Shape, given: int | None) -> Header:
    """The last line that names every numeric column, before a full row of numbers.

    `given` is that line's number if the user knows it, or zero for none.
    """
    header, commented, doubtful = Header(), False, None
    if given == 0:
        return header
    for index in range((given or 1) - 1, len(lines)):
        line = lines[index]
        if index < header.start or not line.strip() or RECORD.match(line):
            continue
        if listing := VARIABLES.match(line):
            header, commented = _listed_header(lines, index, listing.end(), shape), False
            continue
        comment = COMMENT.match(line)
        cells = _cells(line[comment.end() :] if comment else line, shape)
        chosen = [cells[i] for i in shape.numeric if i < len(cells)]
        numbers = sum(map(is_number, chosen))
        if header.names and not comment and (names := _of_two_levels(header.names, cells, chosen)):
            header = Header(names, index + 1, [*header.lines, line])
            header.notes.append(f"lines {index} and {index + 1} were taken together as the names")
            if not names[0] and _names_the_index(lines[index + 1 : index + 2], shape):
                header.start += 1
        elif header.names and _are_units(cells, chosen, header, commented and not comment):
            header.start, header.lines = index + 1, [*header.lines, line]
            header.notes.append(f"line {index + 1} was taken as units")
        elif index + 1 == given or (
            not (numbers or given) and _names_columns(cells, chosen, shape)
            and (not comment or (len(cells) == shape.width and (commented or not header.names)))
        ):  # fmt: skip
            skipped = header.names and not commented and len(header.names) == len(cells)
            notes = [f"line {index + 1} was taken as the names, not the line above"] * bool(skipped)
            header, commented, doubtful = (
                Header(cells, index + 1, [line], notes),
                bool(comment),
                None,
            )
        elif numbers and not comment and len(chosen) == len(shape.numeric):
            if header.names is None and doubtful is None and _names_by_number(line, cells, shape):
                notes = [f"line {index + 1} was taken as names; if it is a run, give --header 0"]
                header = Header(cells, index + 1, [line], notes * bool(cells[0]))
                continue
            doubtful = index if doubtful is None else doubtful
            if numbers == len(chosen):
                break
    if header.names is None and doubtful is not None:
        header.start = doubtful
        if _stands_out(split(lines[doubtful], shape.delimiter), shape):
            number = doubtful + 1
            header.notes.append(f"line {number} was taken as a run; if not, give --header {number}")
    return header


def _unbracketed(line: str) -> str:
    """Fluent puts its names in brackets."""
    return re.sub(r'^\s*\(?\s*(".*")\)\s*$', r"\1", line)


def _cells(line: str, shape: Shape) -> list[str]:
    """A possible header's, with an empty name added for R's column of row names."""
    line = _unbracketed(line)
    cells = split(line, shape.delimiter)
    if len(cells) != shape.width and shape.delimiter == "\t":
        spaced = split(line, WHITESPACE)
        cells = spaced if len(spaced) == shape.width else cells
    if len(cells) == shape.width - 1 and not any(map(is_number, cells)) and shape.rows[0][-1]:
        labels = [row[0] for row in shape.rows]
        counted = all(label.isdigit() for label in labels) or 0 not in shape.numeric
        return ["", *cells] if counted and len(set(labels)) == len(labels) else cells
    return cells


def _listed_header(lines: list[str], index: int, offset: int, shape: Shape) -> Header:
    """Tecplot's list of variables, which may go on over more lines."""
    text, end = _unbracketed(_CONTINUED.sub("", lines[index][offset:])), index + 1
    while end < len(lines) and not RECORD.match(lines[end]):
        if not re.match(r"""[\s,]*(["']|[^\W\d])""", lines[end]) or shape.is_run(
            split(lines[end], shape.delimiter)
        ):
            break
        text, end = text + " " + _CONTINUED.sub("", lines[end]), end + 1
    names = ["".join(spellings).strip() for spellings in LISTED_NAME.findall(text)]
    return Header(names, end, lines[index:end])


def _names_columns(cells: list[str], chosen: list[str], shape: Shape) -> bool:
    if not chosen or (shape.delimiter == WHITESPACE and len(cells) != shape.width):
        return False
    named = sum(not is_missing(cell) for cell in chosen)
    # One blank is allowed, for the index column that pandas and R write.
    return named >= max(len(chosen) - (not cells[0]), min(2, shape.width), 1) or (
        named == 1
        and len(cells) == shape.width
        and all(cells[1:])
        and len(chosen) - (not cells[0]) <= 1
    )


def _names_by_number(line: str, cells: list[str], shape: Shape) -> bool:
    """Whether a first line is a header although some of its cells are numbers."""
    if len(cells) != shape.width or len(set(cells)) < len(cells):
        return False
    words = [i for i in shape.numeric if not is_number(cells[i]) and not is_missing(cells[i])]
    counts = ([str(i) for i in range(first, first + len(cells) - 1)] for first in (0, 1))
    counting = len(cells) > 2 and cells[1:] in counts and cells[0] in ("", "0")  # as pandas writes
    return counting or 0 in words or len(words) > 1 or (not cells[0] and _stands_out(cells, shape))


def _stands_out(cells: list[str], shape: Shape) -> bool:
    """Whether a line has distinct whole numbers alone, above rows that have other numbers."""
    whole = [
        row
        for row in [cells, *shape.rows]
        if all(row[i].isdigit() or not row[i] for i in shape.numeric)
    ]
    return (
        len(set(cells)) == len(cells) > 1 and cells in whole and all(row == cells for row in whole)
    )


def _of_two_levels(upper: list[str], lower: list[str], chosen: list[str]) -> list[str] | None:
    """As pandas writes groups above names. Those that repeat get their group, as in `grad/span`."""
    if len(upper) != len(lower) or any(map(is_number, chosen)):
        return None
    named, counts = [name for name in upper if name], Counter(lower)
    are_both_needed = len(set(named)) < len(named) and len(counts) < len(lower)
    if not are_both_needed or len(set(zip(upper, lower, strict=True))) < len(lower):
        return None
    return [
        name if name and counts[name] == 1 else "/".join(filter(None, (group, name)))
        for group, name in zip(upper, lower, strict=True)
    ]


def _names_the_index(lines: list[str], shape: Shape) -> bool:
    """pandas gives the name of a named index a line of its own, below two of names."""
    cells = [cell for line in lines for cell in split(line, shape.delimiter)]
    return len(cells) > 1 and not is_number(cells[0]) and not any(cells[1:])


def _are_units(cells: list[str], chosen: list[str], header: Header, wary: bool) -> bool:
    """`wary` if the names so far are only a comment, which a real header may well follow."""
    if len(cells) != len(header.names or ()) or all(map(is_number, chosen)):
        return False
    numbers = [cell for cell in chosen if is_number(cell)]
    symbols = [cell for cell in chosen if not is_missing(cell) and _UNIT.fullmatch(cell)]
    if numbers and (set(numbers) != {"1"} or len(symbols) < 2 * len(numbers)):  # a failed run
        return False
    if wary:
        return all(map(_BRACKETED.fullmatch, chosen))
    like_units = sum(bool(_UNIT.fullmatch(cell)) for cell in chosen)
    return 2 * like_units > len(chosen) or len(set(chosen)) < len(chosen)
