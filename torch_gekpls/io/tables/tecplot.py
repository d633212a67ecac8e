"""Brings a Tecplot file to a line for each point, without the other lines that hold numbers."""

import math
import re
from collections.abc import Iterator
from itertools import accumulate, takewhile
from pathlib import Path

from .header import COMMENT, LISTED_NAME, RECORD, VARIABLES
from .numbers import is_number

_START = re.compile(
    r'\s*(ZONE|GEOMETRY|TEXT|CUSTOMLABELS)\b([\s,]+\w+\s*=|(?<=ZONE)\s*$|(?<=LABELS)\s+")', re.I
)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_SETTINGS = re.compile(r"[\s,]*([A-Za-z]\w*\s*=|AUXDATA\s)", re.I)
_MORE_NAMES = re.compile(r"""[\s,]*(["']|[^\W\d])""")
_OPENING_LINES = 50


def only_points(lines: list[str], path: Path) -> list[str]:
    """With blank lines for the elements of each zone, and for drawings and their coordinates."""
    if not any(VARIABLES.match(x) or _START.match(x) for x in lines[:_OPENING_LINES]):
        return lines
    kept, width, index = lines.copy(), 0, 0
    while index < len(lines):
        said, points = dict[str, str](), math.inf
        if VARIABLES.match(lines[index]):
            names, end = _variables(lines, index)
            width = len(names)
        elif start := _START.match(lines[index]):
            end = _end_of_record(lines, index)
            said, points = _settings("".join(lines[index:end])), 0
            if start[1].upper() == "ZONE":
                points = _points(said, f"{path}, line {index + 1}")
            kept[index:end] = [x if RECORD.match(x) else "\n" for x in lines[index:end]]
        else:
            index += 1
            continue
        body = [*takewhile(lambda i: not _opens(lines[i]), range(end, len(lines)))]
        rows = [i for i in body if lines[i].strip() and not _is_remark(lines[i])]
        for row, text in _as_points(lines, rows, width, points, _declared_points(said)):
            kept[row] = text
        index = end + len(body)
    return [x for text in kept for x in text.splitlines(True)] if kept != lines else lines


def refuse_blocks(record: str, place: str) -> None:
    _refuse_blocks(_settings(record), place)


def _refuse_blocks(said: dict[str, str], place: str) -> None:
    if _is_packed_by("BLOCK", said):
        raise ValueError(
            f"{place}: block packing lists the values by variable; save the file with POINT packing"
        )


def _is_packed_by(packing: str, said: dict[str, str]) -> bool:
    return any(said.get(name, "").endswith(packing) for name in ("F", "DATAPACKING"))


def _opens(line: str) -> bool:
    return bool(VARIABLES.match(line) or _START.match(line))


def _is_remark(line: str) -> bool:
    return bool(RECORD.match(line) or COMMENT.match(line))


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _variables(lines: list[str], index: int) -> tuple[list, int]:
    """The names, and the index of the line after them."""
    end = index + 1
    while end < len(lines) and _MORE_NAMES.match(line := lines[end]):
        if RECORD.match(line) or _opens(line) or any(map(is_number, _cells(line))):
            break
        end += 1
    text = VARIABLES.sub("", "".join(lines[index:end]), count=1).replace("\\\n", " ")
    return LISTED_NAME.findall(text), end


def _end_of_record(lines: list[str], index: int) -> int:
    end = index + 1
    while end < len(lines) and not VARIABLES.match(lines[end]):
        if not (_SETTINGS.match(lines[end]) or lines[end - 1].rstrip().endswith("=")):
            break
        end += 1
    return end


def _settings(record: str) -> dict[str, str]:
    return {name.upper(): value.upper().strip('"') for name, value in _SETTING.findall(record)}


def _points(said: dict[str, str], place: str) -> float:
    """How many points a zone has, where other numbers follow them."""
    _refuse_blocks(said, place)
    if said.keys() & {"VARSHARELIST", "PASSIVEVARLIST"} or re.search(r"\d", said.get("D", "")):
        raise ValueError(f"{place}: this zone lacks some variables; save it without sharing")
    if "ET" in said or any(said.get(name, "").startswith("FE") for name in ("F", "ZONETYPE")):
        if not (count := said.get("N", said.get("NODES", ""))).isdecimal():
            raise ValueError(f"{place}: a zone of elements needs N=, to tell them from its points")
        return int(count)
    if "FACENEIGHBORCONNECTIONS" in said:
        return math.prod(int(said.get(axis, 1)) for axis in "IJK")
    return math.inf


def _declared_points(said: dict[str, str]) -> int:
    """Their number, if the zone gives it and says that it lists points; or else zero."""
    sizes = [said[name] for name in ("I", "J", "K", "N", "NODES") if name in said]
    is_known = _is_packed_by("POINT", said) and sizes and all(map(str.isdecimal, sizes))
    return math.prod(map(int, sizes)) if is_known else 0


def _as_points(
    lines: list[str], rows: list[int], width: int, points: float, declared: int
) -> Iterator[tuple[int, str]]:
    """The lines that change: a wrapped point moves to the line where it starts."""
    if not (points and _is_wrapped(lines, rows, width, points, declared)):
        yield from ((row, "\n") for row in rows[int(min(points, len(rows))) :])
        return
    cells = [(row, cell) for row in rows for cell in _cells(lines[row])]
    texts = dict.fromkeys(rows, "")
    for start in range(0, int(min(len(cells), points * width)), width):
        point = cells[start : start + width]
        texts[point[0][0]] += " ".join(cell for _, cell in point) + "\n"
    yield from ((row, text or "\n") for row, text in texts.items())


def _is_wrapped(
    lines: list[str], rows: list[int], width: int, points: float, declared: int
) -> bool:
    """Unless the numbers make just the `declared` points, each must start a line, unlike blocks."""
    first = _cells(lines[rows[0]]) if rows and width else []
    if not first or len(first) == width or not all(map(is_number, first)):
        return False
    ends = [*accumulate(len(_cells(lines[row])) for row in rows)]
    total = int(min(ends[-1], points * width))
    if total % width or total not in ends:
        return False
    return total == declared * width or set(range(width, total, width)) <= set(ends)
