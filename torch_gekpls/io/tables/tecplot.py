"""Finds the lines of a Tecplot file that hold numbers and yet are no runs."""

import math
import re
from pathlib import Path

from .header import COMMENT, RECORD, VARIABLES

_START = re.compile(
    r'\s*(ZONE|GEOMETRY|TEXT|CUSTOMLABELS)\b([\s,]+\w+\s*=|(?<=ZONE)\s*$|(?<=LABELS)\s+")', re.I
)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_SETTINGS = re.compile(r"[\s,]*([A-Za-z]\w*\s*=|AUXDATA\s)", re.I)
_OPENING_LINES = 50


def only_points(lines: list[str], path: Path) -> list[str]:
    """With blank lines for the elements of each zone, and for drawings and their coordinates."""
    if not any(VARIABLES.match(x) or _START.match(x) for x in lines[:_OPENING_LINES]):
        return lines
    kept, left = lines.copy(), math.inf  # the points still to come
    for index, line in enumerate(lines):
        if start := _START.match(line):
            end = index + 1
            while (
                end < len(lines) and _SETTINGS.match(lines[end]) and not VARIABLES.match(lines[end])
            ):
                end += 1
            record = "".join(lines[index:end])
            is_zone = start[1].upper() == "ZONE"
            left = _points(record, f"{path}, line {index + 1}") if is_zone else 0
            kept[index:end] = [x if RECORD.match(x) else "\n" for x in lines[index:end]]
        elif kept[index].strip() and not (RECORD.match(line) or COMMENT.match(line)):
            if VARIABLES.match(line):
                left = math.inf
            elif (left := left - 1) < 0:
                kept[index] = "\n"
    return kept if kept != lines else lines


def _points(record: str, place: str) -> float:
    """How many lines of a zone are points, where others follow them."""
    said = {name.upper(): value.upper() for name, value in _SETTING.findall(record)}
    if said.keys() & {"VARSHARELIST", "PASSIVEVARLIST"} or re.search(r"\d", said.get("D", "")):
        raise ValueError(f"{place}: this zone lacks some variables; save it without sharing")
    if "ET" in said or any(said.get(name, "").startswith("FE") for name in ("F", "ZONETYPE")):
        if not (count := said.get("N", said.get("NODES", ""))).isdecimal():
            raise ValueError(f"{place}: a zone of elements needs N=, to tell them from its points")
        return int(count)
    if "FACENEIGHBORCONNECTIONS" in said:
        return math.prod(int(said.get(axis, 1)) for axis in "IJK")
    return math.inf
