"""The kinds of input."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.checks import check_flag

Level = str | int | float


@dataclass(frozen=True)
class Real:
    """Any number from `low` to `high`. With `log`, designs are even in its logarithm."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _set_ends(self, float)
        object.__setattr__(self, "log", check_flag("log", self.log))
        if self.log and self.low <= 0:
            raise ValueError(f"a logarithmic input must be positive; got low={self.low:g}")


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        _set_ends(self, int)


@dataclass(frozen=True)
class Categorical:
    """One of some `levels`, which are names or numbers and have no order."""

    levels: Sequence[Level]

    def __post_init__(self) -> None:
        if isinstance(self.levels, str | set) or not np.iterable(self.levels):
            raise ValueError(f"levels must be a list, such as ['alu', 'ti']; got {self.levels!r}")
        levels = tuple(map(_plain, self.levels))
        for level in levels:
            if not (isinstance(level, str) or _is_finite(level) or isinstance(level, bool)):
                raise ValueError(f"each of the levels must be a name or a number; got {level!r}")
        are_distinct = len(set(levels)) == len(set(map(str, levels))) == len(levels)
        if not levels or not are_distinct:
            raise ValueError(f"levels must name at least one, and each once; got {list(levels)}")
        object.__setattr__(self, "levels", levels)


Input = Real | Integer | Categorical


def as_input(name: str, given: Any) -> Input:
    """A pair of numbers stands for a `Real`."""
    if isinstance(given, Input):
        return given
    try:
        low, high = given
        return Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"input {name!r} is {given!r}; expected (low, high), Real, Integer or Categorical "
            f"({error})"
        ) from None


def _plain(value: Any) -> Any:
    """NumPy's and torch's scalars as Python's."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _set_ends(kind: Real | Integer, convert: type) -> None:
    for name in ("low", "high"):
        value = _plain(getattr(kind, name))
        if not _is_finite(value) or (convert is int and value % 1):
            wanted = "a whole number" if convert is int else "a finite number"
            raise ValueError(f"{name} must be {wanted}; got {value!r}")
        object.__setattr__(kind, name, convert(value))
    if kind.low > kind.high:
        raise ValueError(f"low must not be above high; got {kind.low:g} and {kind.high:g}")
