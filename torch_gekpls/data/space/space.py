"""`Space`, and its form in a saved model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...support.checks import ArrayLike, as_tensor, require_finite
from .coding import Coding
from .inputs import Categorical, Input, Integer, Real, as_input
from .rules import LinearRules

Rule = str | Callable[[pd.DataFrame], Any]
# As shares of a range: what new designs keep to, and what is forgiven a design from a file.
ROUND_OFF, WRITTEN_DIGITS = 1e-13, 1e-6
# The format is these keys.
_KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}


class Space:
    """The inputs of a study, and the rules that say which designs are valid.

    Args:
        inputs: by name, each a pair `(low, high)`, a `Real`, an `Integer` or a `Categorical`.
        rules: each is linear, such as `"span - 2*ribs <= 4"`; or is a function that takes a data
            frame of designs, and gives True for each valid row.
    """

    def __init__(self, inputs: Mapping[str, Any], rules: Rule | Iterable[Rule] | None = ()) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(f"inputs must be a dictionary of names and ranges; got {inputs!r}")
        if unnamed := [name for name in inputs if not isinstance(name, str) or not name.strip()]:
            raise ValueError(f"the name of each input must be text; got {unnamed[0]!r}")
        self.inputs: dict[str, Input] = {name: as_input(name, x) for name, x in inputs.items()}
        self.rules = _listed_rules(rules)
        self.coding = coding = Coding(self.inputs)
        if len(set(coding.columns)) < len(coding.columns):
            raise ValueError(f"inputs give columns of the same name: {list(coding.columns)}")
        texts = [rule for rule in self.rules if isinstance(rule, str)]
        self.linear = LinearRules.parsed(texts, coding.names, coding.is_count, coding.is_level)
        self.functions = [rule for rule in self.rules if not isinstance(rule, str)]
        self.unsaved_functions = 0  # that it had before it was saved

    @property
    def columns(self) -> tuple[str, ...]:
        """A model's columns. A category has one for each level, such as `material=ti`."""
        return self.coding.columns

    @property
    def bounds(self) -> Tensor:
        """Of the `columns`, (2, d)."""
        return torch.from_numpy(self.coding.box())

    def encode(self, designs: ArrayLike) -> Tensor:
        """A data frame of designs as the `columns`, (n, d)."""
        coded = as_tensor("designs", self.coding.encoded("designs", designs))
        if coded.shape[-1:] != (len(self.columns),):
            raise ValueError(
                f"designs has shape {tuple(coded.shape)}; expected (n, {len(self.columns)})"
            )
        require_finite("designs", coded, coded.ndim - 2)
        return coded

    def decode(self, coded: ArrayLike) -> pd.DataFrame:
        """The inverse of `encode`. It rounds counts, and takes each category's largest column."""
        return self.coding.frame(self._values(coded))

    def allows(self, designs: ArrayLike) -> np.ndarray:
        """Whether each design is within the ranges and obeys the rules."""
        return are_valid(self, self._values(designs), WRITTEN_DIGITS)

    def _values(self, designs: ArrayLike) -> np.ndarray:
        return self.coding.values(self.encode(designs).reshape(-1, len(self.columns)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Space):
            return NotImplemented
        return ([*self.inputs.items()], self.rules) == ([*other.inputs.items()], other.rules)

    def __hash__(self) -> int:
        return hash(tuple(self.inputs.items()))

    def __repr__(self) -> str:
        return f"Space({self.inputs}{f', rules={list(self.rules)}' * bool(self.rules)})"


def _listed_rules(rules: Any) -> tuple[Rule, ...]:
    is_single = isinstance(rules, str) or not np.iterable(rules)
    found = () if rules is None else (rules,) if is_single else tuple(rules)
    if others := [rule for rule in found if not isinstance(rule, str) and not callable(rule)]:
        raise ValueError(f"each of the rules must be text or a function; got {others[0]!r}")
    return found


def changed(space: Space, inputs: Mapping[str, Input], rules: Iterable[Rule] = ()) -> Space:
    """With other ranges for some inputs, and with more rules."""
    result = Space(space.inputs | dict(inputs), dict.fromkeys([*space.rules, *rules]))
    result.unsaved_functions = space.unsaved_functions
    return result


def are_valid(space: Space, values: np.ndarray, slack: float = ROUND_OFF) -> np.ndarray:
    """(n,), of values (n, m)."""
    coding = space.coding
    margin = slack * (coding.high - coding.low + np.abs(coding.high))
    is_within = ((coding.low - margin <= values) & (values <= coding.high + margin)).all(1)
    is_valid = is_within & ~(values[:, coding.is_count] % 1).any(1)
    is_valid[is_valid] = obey_rules(space, values[is_valid], slack)
    return is_valid


def obey_rules(space: Space, values: np.ndarray, slack: float = ROUND_OFF) -> np.ndarray:
    """(n,). A function is asked only about the designs that obey the rules before it."""
    sizes = np.abs(values) @ np.abs(space.linear.matrix).T
    obeys = (np.abs(space.linear.excess(values)) <= slack * sizes).all(1)
    for function in space.functions:
        if obeys.any():
            obeys[obeys] = _answers(function, space.coding.frame(values[obeys]))
    return obeys


def _answers(function: Callable[[pd.DataFrame], Any], designs: pd.DataFrame) -> np.ndarray:
    answers = np.asarray(function(designs))
    if answers.shape != (len(designs),) or answers.dtype != bool:
        raise ValueError(
            f"a rule's function must give True or False for each of its {len(designs)} rows; it "
            f"gave {answers.dtype} of shape {answers.shape}"
        )
    return answers


def as_json(space: Space) -> dict[str, Any]:
    """A function is code, so only their number is kept."""
    keys = {kind: key for key, kind in _KINDS.items()}
    inputs = [[name, keys[type(kind)], asdict(kind)] for name, kind in space.inputs.items()]
    texts = [rule for rule in space.rules if isinstance(rule, str)]
    functions = len(space.functions) + space.unsaved_functions
    return {"inputs": inputs, "rules": texts, "functions": functions}


def from_json(saved: dict[str, Any]) -> Space:
    inputs = {name: _KINDS[key](**fields) for name, key, fields in saved["inputs"]}
    space = Space(inputs, saved["rules"])
    space.unsaved_functions = saved["functions"]
    return space
