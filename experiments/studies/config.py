"""Reads a study's TOML file into cells. docs/paper.md describes the keys."""

from __future__ import annotations

import difflib
import itertools
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_gekpls.problems import get_problem
from torch_gekpls.support.checks import integer, positive

from .cell import MODEL_NAMES, VALUE_MODELS, Cell

_DEFAULTS = {
    "trials": 10,
    "seed": 0,
    "validation_points": 5000,
    "steps": ["none"],
    "d": [None],
    "max_rows": None,
}
_REQUIRED = ("problems", "models", "n")


@dataclass(frozen=True)
class Study:
    cells: dict[Cell, int | None]  # each with the most rows that the config allows it
    memory_limit_gb: float | None


def read_study(path: Path) -> Study:
    """Raise a ValueError that names the file and the key, if anything is wrong."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        _reject_unknown(table, [*_DEFAULTS, *_REQUIRED, "memory_limit_gb", "group"], "at the top")
        groups, limit = table.pop("group", [{}]), table.pop("memory_limit_gb", None)
        if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
            raise ValueError("group must be written as [[group]] tables")
        cells: dict[Cell, int | None] = {}
        for number, group in enumerate(groups, 1):
            _reject_unknown(group, [*_DEFAULTS, *_REQUIRED], f"in group {number}")
            cells |= _cells(_DEFAULTS | table | group)
        return Study(cells, None if limit is None else positive("memory_limit_gb", limit))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _reject_unknown(table: dict[str, Any], known: list[str], where: str) -> None:
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"unknown key {key!r} {where}; {advice}")


def _cells(group: dict[str, Any]) -> dict[Cell, int | None]:
    for key in _REQUIRED:
        if key not in group:
            raise ValueError(f"the key {key!r} is missing")
    lists = [
        group[key] if isinstance(group[key], list) else [group[key]]
        for key in ("problems", "d", "n", "models", "steps")
    ]
    protocol = [
        integer(key, group[key], low)
        for key, low in (("trials", 1), ("seed", 0), ("validation_points", 2))
    ]
    max_rows = None if group["max_rows"] is None else integer("max_rows", group["max_rows"], 1)
    cells = {}
    for name, d, n, model, step in itertools.product(*lists):
        if not MODEL_NAMES.fullmatch(str(model)):
            raise ValueError(
                f"models has the unknown model {model!r}; expected one of {MODEL_NAMES.pattern}"
            )
        d, n = get_problem(name, d).d, integer("n", n, 2)
        step = None if step == "none" else step if step == "auto" else positive("steps", step, 1)
        has_step = model == "indirect_gek" or model.startswith("gekpls")
        # A run with its gradient costs two runs without.
        cell = Cell(
            name,
            d,
            model,
            n if model in VALUE_MODELS else n // 2,
            step if has_step else None,
            *protocol,
        )
        if cell.derivatives <= d:
            cells[cell] = max_rows
    return cells
