"""`--constraints`: each is a limit on some outputs, or else a rule among the inputs."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from .ranges import number

Output = TypeVar("Output", bound=Hashable)
_LIMIT = re.compile(r"([^<>=]+?)\s*(<=|>=|==?|<|>)\s*([^<>=]+)")


def limits_and_rules(
    texts: Sequence[str], outputs_of: Callable[[str], Sequence[Output]]
) -> tuple[dict[Output, tuple[float, float]], list[str]]:
    """`outputs_of` gives those that a left side names; none if it is of the inputs."""
    limits: dict[Output, tuple[float, float]] = {}
    rules = []
    for text in texts:
        if not {*text} & {*"<>=≤≥"}:
            raise ValueError(f"--constraints has {text!r}; expected a rule such as 'Lift>=0.5'")
        parts = _LIMIT.fullmatch(text.strip().replace("≤", "<=").replace("≥", ">="))
        if not parts or not (outputs := outputs_of(parts[1])):
            rules.append(text)
            continue
        limit = number("--constraints", parts[3], np.nan)
        for output in outputs:
            low, high = limits.get(output, (-np.inf, np.inf))
            low = low if "<" in parts[2] else max(low, limit)
            high = high if ">" in parts[2] else min(high, limit)
            if low > high:
                raise ValueError(f"--constraints allows no value of {parts[1]}")
            limits[output] = low, high
    return limits, rules
