"""Linear rules among the inputs, such as `span - 2*ribs <= 4`. They are parsed, and never run."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...support.reporting import listed

_SPELLINGS = str.maketrans({"≤": "<=", "≥": ">=", "−": "-"})
_LONE_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_STAND_IN = "_input"  # with its position, for a name that Python could not read


class _Unreadable(ValueError):
    """Its message completes a sentence about the rule."""


@dataclass(frozen=True)
class LinearRules:
    """`lower <= matrix @ design <= upper`."""

    matrix: np.ndarray  # (r, m)
    lower: np.ndarray  # (r,)
    upper: np.ndarray

    @staticmethod
    def parsed(
        texts: Sequence[str], names: Sequence[str], is_count: np.ndarray, is_level: np.ndarray
    ) -> LinearRules:
        """The two masks (m,) tell the inputs that are whole numbers, and those that are none."""
        rows = []
        for text in texts:
            try:
                rows += _rows(text, names, is_count, is_level)
            except _Unreadable as error:
                raise ValueError(f"the rule {text!r} {error}") from None
        table = np.reshape(rows, (len(rows), len(names) + 2))
        return LinearRules(table[:, :-2], table[:, -2], table[:, -1])

    @property
    def is_equality(self) -> np.ndarray:
        return self.lower == self.upper

    def excess(self, designs: np.ndarray) -> np.ndarray:
        """(n, r): by how much each is above its upper limit, or if negative below its lower."""
        sums = designs @ self.matrix.T
        return sums - sums.clip(self.lower, self.upper)


def _rows(
    text: str, names: Sequence[str], is_count: np.ndarray, is_level: np.ndarray
) -> list[np.ndarray]:
    """One for each comparison: the coefficients, then the lower and the upper limit."""
    tree = _tree(text, names)
    try:
        sides = [_form(side, names) for side in (tree.left, *tree.comparators)]
    except RecursionError:
        raise _Unreadable("has too many terms; group them in brackets") from None
    rows = []
    for operator, (left, right) in zip(tree.ops, pairwise(sides), strict=True):
        difference = left - right
        coefficients, limit = difference[:-1], 0.0 - difference[-1]
        used = coefficients != 0
        if not np.isfinite(difference).all():
            raise _Unreadable("has a number that is not finite")
        if not used.any():
            raise _Unreadable("limits no input")
        if (used & is_level).any():
            category = names[int(np.argmax(used & is_level))]
            raise _Unreadable(f"uses the category {category}; give such a rule as a function")
        is_whole = bool(is_count[used].all() and not (coefficients % 1).any())
        rows.append(np.r_[coefficients, _limits(operator, limit, is_whole)])
    return rows


def _limits(operator: ast.cmpop, limit: float, is_whole: bool) -> tuple[float, float]:
    """Only a sum of whole numbers tells < from <=."""
    match operator:
        case ast.Lt() if is_whole:
            return -np.inf, np.ceil(limit) - 1
        case ast.Gt() if is_whole:
            return np.floor(limit) + 1, np.inf
        case ast.Lt() | ast.LtE():
            return -np.inf, limit
        case ast.Gt() | ast.GtE():
            return limit, np.inf
        case ast.Eq():
            return limit, limit
    raise _Unreadable("must compare with <=, >= or =")


def _tree(text: str, names: Sequence[str]) -> ast.Compare:
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    positions = {name: axis for axis, name in enumerate(names)}
    source = re.sub(
        rf"(?<![\w.])({longest_first})(?!\w)", lambda x: f"{_STAND_IN}{positions[x[1]]}", text
    )
    source = _LONE_EQUALS.sub("==", source.translate(_SPELLINGS))
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        tree = None
    if not isinstance(tree, ast.Compare):
        raise _Unreadable("is no comparison such as 'span - 2*ribs <= 4'")
    return tree


def _form(node: ast.expr, names: Sequence[str]) -> np.ndarray:
    """(m + 1,): the coefficient of each input, and then the constant."""
    form = np.zeros(len(names) + 1)
    match node:
        case ast.Constant(value=int() | float() as number):
            form[-1] = number if abs(number) < 1e308 else np.inf
            return form
        case ast.Name(id=name):
            position = name.removeprefix(_STAND_IN)
            if position == name or not position.isdecimal() or int(position) >= len(names):
                raise _Unreadable(f"names {name}, but the inputs are {listed(names, 12)}")
            form[int(position)] = 1
            return form
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _form(operand, names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right):
            return _combined(_form(left, names), operator, _form(right, names))
    raise _not_linear()


def _combined(left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_number:
            return left[-1] * right
        case ast.Mult() if right_is_number:
            return left * right[-1]
        case ast.Div() if right_is_number and right[-1]:
            return left / right[-1]
    raise _not_linear()


def _not_linear() -> _Unreadable:
    return _Unreadable(
        "is not linear; a Space takes any other rule as a function of a data frame of designs"
    )
