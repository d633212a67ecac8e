"""JSON: a record for each run, one on each line, or the columns as pandas writes them."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from ...support.reporting import listed
from .arrays import run_count
from .frames import table_of
from .size import Guard
from .table import Dialect, Table

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_CHARACTERS_PER_VALUE = 6  # in the densest JSON that is usual; each value is then a Python object


def read_json(lines: list[str], path: Path, dialect: Dialect, guard: Guard) -> Table | None:
    """None for other text, whose first name may well start with a bracket."""
    start = next((line.lstrip() for line in lines if line.strip()), "")
    if not start.startswith(("[", "{")):
        return None
    size = sum(map(len, lines))
    guard.check(characters=size, words=size / _CHARACTERS_PER_VALUE)
    try:
        document = _document(lines)
    except (ValueError, RecursionError) as error:
        if start.startswith(('{"', "[{")) or {*path.suffixes} & {*JSON_SUFFIXES}:
            raise ValueError(f"{path} is not valid JSON: {error}") from None
        return None
    try:
        cells, notes = _frame(document, dialect)
    except (TypeError, ValueError, KeyError):
        cells, notes = pd.DataFrame(), []
    if cells.empty:
        raise ValueError(f"{path} is JSON, but no table; give a list with a record for each run")
    guard.check(numbers=cells.size, columns=cells.shape[1])
    names = [name if isinstance(name, str) else "" for name in cells.columns]
    return table_of(path, names, cells.reset_index(drop=True), (), guard).noting(notes)


def _document(lines: list[str]) -> Any:
    try:
        return json.loads("".join(lines))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise ValueError(f"{error.msg} in line {number}") from None
    return records


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, dict) for x in value)


def _frame(document: Any, dialect: Dialect) -> tuple[pd.DataFrame, list[str]]:
    """With notes. A record within a record gives names such as `grad/span`."""
    if _are_records(document):
        return pd.json_normalize(document, sep="/"), []
    if isinstance(document, list):
        return pd.DataFrame(document), []
    if {"columns", "data"} <= document.keys():
        return pd.DataFrame(document["data"], columns=[*map(str, document["columns"])]), []
    if len(held := [x for x in document.values() if _are_records(x)]) == 1:
        return _frame(held[0], dialect)
    if all(isinstance(x, dict) for x in document.values()):
        are_columns = not all(map(str.isdecimal, document)) and all(
            map(str.isdecimal, next(iter(document.values()), ""))
        )
        return (
            (pd.DataFrame(document), []) if are_columns else _frame([*document.values()], dialect)
        )

    lengths = {name: len(x) for name, x in document.items() if isinstance(x, list)}
    if any(isinstance(document.get(name), int | float) for name in dialect.wanted or ["y"]):
        return _frame([document], dialect)  # a single run
    count = run_count(lengths, dialect)
    columns = {name: pd.Series(document[name]) for name in lengths if lengths[name] == count}
    others = [name for name in document if name not in columns]
    notes = [f"skipped {listed(others)}, which have no value for each run"] * bool(others)
    return pd.DataFrame(columns), notes
