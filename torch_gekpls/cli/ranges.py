"""The ranges that `--bounds` gives to named inputs."""

import re
from collections.abc import Sequence

import numpy as np

from ..io.tables.table import key, matches
from ..support.reporting import listed

_RANGE = re.compile(r"(?:(.+)=)?([^:=]*):([^:=]*)")


def box_of(
    ranges: Sequence[str], inputs: Sequence[str], box: np.ndarray | None = None
) -> np.ndarray:
    """(2, d), which is `box` or else unbounded where none is given. A later range wins."""
    box = np.tile([[-np.inf], [np.inf]], len(inputs)) if box is None else box.copy()
    for text in ranges:
        parts = _parts(text)
        wanted, names = key(parts[1] or "*"), [key(name) for name in inputs]
        chosen = [name == wanted for name in names]
        if not any(chosen) and not any(chosen := [matches(n, wanted) for n in names]):
            raise ValueError(f"--bounds has {text!r}, but the inputs are {listed(inputs)}")
        low, high = number("--bounds", parts[2], -np.inf), number("--bounds", parts[3], np.inf)
        if low > high:
            raise ValueError(f"--bounds has {text!r}, whose lower bound is above its upper")
        box[:, chosen] = [[low], [high]]
    return box


def named_inputs(ranges: Sequence[str]) -> list[str]:
    """Those that the ranges name outright, in their order."""
    names = (_parts(text)[1] for text in ranges)
    return list(dict.fromkeys(name.strip() for name in names if name and not {*name} & {*"*?"}))


def number(flag: str, text: str, default: float) -> float:
    try:
        found = float(text) if text.strip() else default
    except ValueError:
        found = np.nan
    if np.isnan(found):
        raise ValueError(f"{flag} has {text!r}, which is not a number")
    return found


def _parts(text: str) -> re.Match[str]:
    if not (parts := _RANGE.fullmatch(text.strip())):
        raise ValueError(f"--bounds has {text!r}; expected LOW:HIGH, or a name as in x1=0:2")
    return parts
