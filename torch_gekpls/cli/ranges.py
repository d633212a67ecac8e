"""The ranges, counts and levels that `--bounds` gives to named inputs."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..data.space.inputs import Categorical, Input, Integer, Level, Real
from ..io.tables.designs import Declared
from ..io.tables.table import key, selected
from ..support.reporting import listed

_NAMED = re.compile(r"(?:(.+)=)?([^=]*)")
_ENDS = re.compile(r"([^:]*):([^:]*)(:log)?")
_COUNTS = re.compile(r"([+-]?\d+)\.\.([+-]?\d+)")
_LEVELS = re.compile(r"[^:/]+(/[^:/]+)+|[^\W\d][^:/]*")  # a lone one starts with a letter


class Range(NamedTuple):
    """One word of `--bounds`. An end that it leaves open is infinite."""

    pattern: str | None
    low: float = -np.inf
    high: float = np.inf
    is_log: bool = False
    is_count: bool = False
    levels: tuple[Level, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not (self.is_log or self.is_count or self.levels)


def parsed(text: str) -> Range:
    named = _NAMED.fullmatch(text.strip())
    pattern, body = (named[1], named[2].strip()) if named else (None, "")
    if ends := _ENDS.fullmatch(body):
        low, high = number("--bounds", ends[1], -np.inf), number("--bounds", ends[2], np.inf)
        found = Range(pattern, low, high, is_log=bool(ends[3]))
    elif counts := _COUNTS.fullmatch(body):
        found = Range(pattern, int(counts[1]), int(counts[2]), is_count=True)
    elif pattern and _LEVELS.fullmatch(body):
        found = Range(pattern, levels=_levels([word.strip() for word in body.split("/")]))
    else:
        raise ValueError(
            f"--bounds has {text!r}; expected LOW:HIGH, or a name as in x1=0:2, re=3e5:3e6:log, "
            "ribs=2..6 or material=alu/ti"
        )
    if found.low > found.high:
        raise ValueError(f"--bounds has {text!r}, whose lower bound is above its upper")
    return found


def _levels(words: list[str]) -> tuple[Level, ...]:
    """As numbers if they all are, so that 2 and 2.0 in a table are one level."""
    for kind in (int, float):
        with suppress(ValueError):
            return tuple(map(kind, words))
    return tuple(words)


def ranges_of(texts: Sequence[str], inputs: Sequence[str]) -> dict[str, Range]:
    """Of the inputs that they name or match. A later range wins."""
    found: dict[str, Range] = {}
    for text in texts:
        given = parsed(text)
        if not (chosen := selected(inputs, (given.pattern or "*").strip())):
            raise ValueError(f"--bounds has {text!r}, but the inputs are {listed(inputs)}")
        found |= dict.fromkeys(chosen, given)
    return found


def box_of(ranges: Mapping[str, Range], inputs: Sequence[str]) -> np.ndarray:
    """(2, d), which is unbounded where no range is given."""
    return np.array([ranges.get(name, Range(None))[1:3] for name in inputs], dtype=float).T


def inputs_of(
    ranges: Mapping[str, Range], usual: Mapping[str, Input] | None = None
) -> dict[str, Input]:
    """A plain range keeps the kind that an input has in `usual`, and an open end its end there."""
    inputs = {}
    for name, given in ranges.items():
        try:
            inputs[name] = _input(name, given, (usual or {}).get(name))
        except ValueError as error:
            raise ValueError(f"--bounds of {name}: {error}") from None
    return inputs


def _input(name: str, given: Range, usual: Input | None) -> Input:
    if given.levels:
        return Categorical(given.levels)
    if isinstance(usual, Categorical):
        if key(given.pattern or "") == key(name):
            raise ValueError(f"it has the levels {listed(usual.levels)}; part them with /")
        return usual  # a pattern is for the numbers
    low = usual.low if usual and np.isinf(given.low) else given.low
    high = usual.high if usual and np.isinf(given.high) else given.high
    if np.isinf([low, high]).any():
        raise ValueError("it needs both ends")
    if given.is_count or (given.is_plain and isinstance(usual, Integer)):
        return Integer(int(np.ceil(low)), int(np.floor(high)))
    return Real(low, high, given.is_log or (isinstance(usual, Real) and usual.log and low > 0))


def declared(texts: Sequence[str]) -> Declared:
    """Which columns of a table are categories and counts."""
    ranges = [*map(parsed, texts)]
    return Declared(
        levels=[one.pattern or "*" for one in ranges if one.levels],
        counts=[one.pattern or "*" for one in ranges if one.is_count],
    )


def named_inputs(texts: Sequence[str]) -> list[str]:
    """Those that the ranges name outright, in their order."""
    names = (parsed(text).pattern for text in texts)
    return list(dict.fromkeys(name.strip() for name in names if name and not {*name} & {*"*?"}))


def number(flag: str, text: str, default: float) -> float:
    try:
        found = float(text) if text.strip() else default
    except ValueError:
        found = np.nan
    if np.isnan(found):
        raise ValueError(f"{flag} has {text!r}, which is not a number")
    return found
