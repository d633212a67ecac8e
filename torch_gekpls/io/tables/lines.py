"""Lines whose cells are not where they seem: broken in quotes, touching, or cut off."""

import re
from collections.abc import Sequence
from itertools import pairwise

from .header import COMMENT
from .numbers import is_number

_OPENS = re.compile(r'(?:^|[,;|\t ])"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?=[,;|\t ]|$)')
_MOST_BREAKS = 100  # in one row; beyond them, the quote is a stray one
# Fortran's fixed widths leave no room before a sign. With one decimal it may be a range, 0.5-0.7.
_FIELD = r"\d*+\.\d\d++(?:[eEdD][-+]\d++|[-+]\d{3}(?![\d.]))?+"
_TOUCHING = re.compile(rf"(?<!\S)[-+]?{_FIELD}(?:[-+]{_FIELD})++(?!\S)")
_BEFORE_SIGN = re.compile(r"(?<=\d)(?=[-+]\d*\.)")
_PARTS = re.compile(r"[-+]?(\d*)([.,]\d*)?(?:[eEdD]([-+]?\d*))?")
# A lost digit or exponent changes a number tenfold, so it lands this far from the others at least.
_FAR = 3.0


def rejoined(lines: list[str]) -> tuple[list[str], list[int]]:
    """With a space for each line break in quotes, and those rows' numbers. Others keep theirs."""
    odd = [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    joined, firsts, after = lines.copy() if odd else lines, [], 0
    for first, last in pairwise(odd):
        if first < after or last - first > _MOST_BREAKS or COMMENT.match(lines[first]):
            continue
        inner = "".join(lines[first + 1 : last + 1])
        if _OPENS.search(lines[first]) and _CLOSES.match(inner):
            row = " ".join(line.rstrip("\n") for line in lines[first : last + 1])
            joined[first : last + 1] = [row + "\n", *["\n"] * (last - first)]
            firsts.append(first + 1)
            after = last + 1
    return joined if firsts else lines, firsts


def are_touching(lines: Sequence[str]) -> bool:
    return any(map(_TOUCHING.search, lines))


def set_apart(lines: list[str]) -> list[str]:
    return [_TOUCHING.sub(lambda run: _BEFORE_SIGN.sub(" ", run[0]), line) for line in lines]


def looks_cut(cell: str, above: Sequence[str]) -> bool:
    """Whether a file's last cell is only the start of a number like those above it."""
    others = [parts for text in above if is_number(text) and (parts := _PARTS.fullmatch(text))]
    if not others or not cell or cell in above or not (own := _PARTS.fullmatch(cell)):
        return False
    if not is_number(cell) or all(text.startswith(cell) for text in above):
        return True
    decimals, exponents = ([len(x[part] or "") for x in (own, *others)] for part in (2, 3))
    sizes = [abs(_value(parts[0])) for parts in (own, *others)]
    is_far = not min(sizes[1:]) / _FAR <= sizes[0] <= _FAR * max(sizes[1:])
    if exponents[0]:
        return all(length > exponents[0] for length in exponents[1:] if length) and (
            any(re.match(r"[-+]0\d", x[3] or "") for x in others) or is_far
        )
    if any(exponents) and is_far and len(own[1]) == 1 and sizes[0] > max(sizes[1:]):
        return True
    lost = min(decimals[1:]) - decimals[0]
    # Zeros at the end show a fixed format. Without one, a round number is short by right.
    if len(set(decimals[1:])) == 1 and any((x[2] or "").endswith("0") for x in others):
        return lost > 0 or all(exponents[1:])
    shorter = len(cell) < min(len(parts[0]) for parts in others)
    return (shorter and is_far and sizes[0] > 0) or lost > 2 + (not decimals[0])


def _value(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))
