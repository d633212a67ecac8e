"""Known noise, from columns of standard deviations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..io.tables.datasets import Dataset, holder, names_of, select
from ..io.tables.pairing import carries_name
from ..support.reporting import listed, silenced
from .inputs import RunTables


def known_variances(tables: RunTables, data: Dataset) -> dict[str, np.ndarray]:
    """As `gk.fit` takes them: `noise` (n, k), and `gradient_noise` (n, k, 1) or (n, k, d)."""
    options, deviations = tables.options, {}
    if options.noise:
        deviations["noise"] = _of_each_output("--noise", options.noise, tables, data)
    if options.gradient_noise:
        deviations["gradient_noise"] = _of_derivatives(options.gradient_noise, tables, data)
    return {name: np.nan_to_num(found) ** 2 for name, found in deviations.items()}


def _of_each_output(
    flag: str, selectors: Sequence[str], tables: RunTables, data: Dataset
) -> np.ndarray:
    table = holder(selectors, tables.main, tables.outputs or tables.main)
    columns, outputs = select(table, selectors), [*data.y]
    names = names_of(table, columns)
    _require_unused(flag, names, data)
    if len(columns) != len(outputs):
        raise ValueError(
            f"{flag} selects {listed(names)}, but it needs a column for each of {listed(outputs)}"
        )
    owned = [[i for i, name in enumerate(names) if carries_name([name], one)] for one in outputs]
    is_named = sorted(owned) == [[i] for i in range(len(outputs))]
    order = [own[0] for own in owned] if is_named else range(len(outputs))
    print(
        f"{flag[2:]}:", listed([f"{x} <- {names[i]}" for x, i in zip(outputs, order, strict=True)])
    )

    rows = (tables.outputs or tables.main).cells.index.get_indexer(data.y.index)
    found = table.numbers([columns[i] for i in order], rows)
    _require_deviations(flag, found, data.y.notna().to_numpy(), data)
    return found


def _of_derivatives(selectors: Sequence[str], tables: RunTables, data: Dataset) -> np.ndarray:
    flag = "--gradient-noise"
    if data.dy is None:
        raise ValueError(f"{flag} needs --gradients or --gradient-file")
    table = tables.gradients or holder(selectors, tables.main, tables.outputs or tables.main)
    if tables.gradients is None and len(select(table, selectors)) == data.y.shape[1]:
        return _of_each_output(flag, selectors, tables, data)[..., None]
    _require_unused(flag, names_of(table, select(table, selectors)), data)
    with silenced():  # they are paired with the inputs just as the gradients were
        found = replace(tables, selectors=[*selectors]).dataset(tables.options.output).dy
    assert found is not None
    _require_deviations(flag, found, ~np.isnan(data.dy), data)
    return found


def _require_unused(flag: str, names: list[str], data: Dataset) -> None:
    used = {*data.X, *data.y, *(name for pairs in data.pairing for name in pairs.values())}
    if twice := [name for name in names if name in used]:
        raise ValueError(f"{flag} selects {listed(twice)}, which another flag selects too")


def _require_deviations(flag: str, found: np.ndarray, is_needed: np.ndarray, data: Dataset) -> None:
    is_bad = (is_needed & ~(np.isfinite(found) & (found >= 0))).reshape(len(found), -1).any(1)
    if is_bad.any():
        raise ValueError(
            f"{flag} needs a standard deviation of zero or more for each result, but has none in "
            f"{data.y.index.name or 'row'} {listed([*data.y.index[is_bad]])}"
        )
