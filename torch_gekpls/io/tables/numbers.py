"""Numbers as locales, spreadsheets and Fortran spell them."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np

MISSING = {"", *"nan -nan +nan na n/a #n/a null none - -- – — ?".split()}  # noqa: SIM905
# As the C and Fortran libraries of Windows and others print it.
_NAN = re.compile(r"[+-]?([qs]?nan[qs]?(\(\w*\))?|1[.,]#(qnan|snan|ind|qna|qn)\d*(e[+-]\d+)?)")
UNSAVED_FORMULA = "=(no stored value)"
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?")
_PLAIN = re.compile(r"-?[0-9]{1,20}+(\.[0-9]{1,30}+)?+([eE][+-][0-9]{2})?")
_LONGEST = 1100  # characters; the least float64 has 1,074 decimals
_SPELLING = str.maketrans({"−": "-", "–": "-", "d": "e", "q": "e"})
_SPACE_GROUPED = re.compile(r"[+-]?\d{1,3}([ \u00a0\u202f\u2009'’]\d{3})+([.,]\d*)?")
_FORTRAN_SHORT_EXPONENT = re.compile(r"(\d*\.\d+)([+-]\d{3})$")


def _tidy(cell: str) -> str:
    if len(cell) > _LONGEST:
        return ""
    cell = cell.strip().removeprefix("'").lower().translate(_SPELLING)
    if _SPACE_GROUPED.fullmatch(cell):
        return re.sub(r"[^\d.,+-]", "", cell)
    return _FORTRAN_SHORT_EXPONENT.sub(r"\1e\2", cell)


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    tidy = _tidy(cell)
    return bool(_NUMBER.fullmatch(tidy)) and any(
        _read(tidy, mark, True) is not None for mark in ".,"
    )


def is_missing(cell: str) -> bool:
    return (cell := cell.strip().lower()) in MISSING or bool(_NAN.fullmatch(cell))


def _read(tidy: str, decimal: str, grouping: bool) -> float | None:
    group = "," if decimal == "." else "."
    if group in tidy:
        pattern = rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?"
        if not (grouping and re.fullmatch(pattern, tidy)):
            return None
    try:
        return float(tidy.replace(group, "").replace(decimal, "."))
    except ValueError:
        return None


class AmbiguousNumber(ValueError):
    """A cell that two conventions would read differently."""

    def __init__(self, cell: str) -> None:
        super().__init__(cell)
        self.cell = cell


def proven_mark(cells: Iterable[str]) -> tuple[str, bool]:
    """The decimal mark that most cells prove, and whether one shows grouped thousands beside it."""
    votes, grouping = {".": 0, ",": 0}, False
    for tidy in map(_tidy, cells):
        if _NUMBER.fullmatch(tidy):
            readable = [mark for mark in votes if _read(tidy, mark, True) is not None]
            if len(readable) == 1:
                votes[readable[0]] += 1
                grouping |= "." in tidy and "," in tidy
    return max(votes, key=votes.__getitem__), grouping


def to_numbers(cells: Iterable[object], decimal: str, grouping: bool) -> np.ndarray:
    """Cells that pandas left as they were, with NaN for any that is no number."""

    def read(cell: object) -> float:
        if not isinstance(cell, str):
            is_real = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
            return float(cell) if is_real else np.nan  # type: ignore[arg-type]
        if "_" not in cell and ("," if decimal == "." else ".") not in cell:
            try:
                return float(cell.replace(decimal, "."))
            except ValueError:
                pass
        value = _read(tidy, decimal, grouping) if _NUMBER.fullmatch(tidy := _tidy(cell)) else None
        if value is None and is_number(cell):
            raise AmbiguousNumber(cell)
        return np.nan if value is None else value

    return np.fromiter(map(read, cells), np.float64)
