"""Training runs and query points from tables, and predictions back to CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...support.reporting import listed, warn
from .pairing import group_by_output, pair_with_inputs
from .table import FORMULA_STARTS, Table, key


@dataclass(frozen=True)
class Dataset:
    X: pd.DataFrame  # (n, d)
    y: pd.DataFrame  # (n, k)
    dy: np.ndarray | None  # (n, k, d)
    pairing: list[dict[str, str]]  # for each output, the gradient column of each input


def training_data(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str | int],
    gradients: Sequence[str],
    gradient_table: Table | None = None,
    keep_failed: bool = False,
) -> Dataset:
    """Select and pair the columns. Runs that have no output are left out, or kept with NaN."""
    if table.arrays:
        inputs, outputs = inputs or ["X"], outputs or ["y"]
        if not gradients and gradient_table is None and "dy" in map(key, table.arrays):
            gradients = ["dy"]
    if not inputs or not outputs:
        raise ValueError(
            f"give --inputs and --output, to say which columns of {table.path} they are"
        )
    source = gradient_table or table
    output_columns, input_columns = _select(table, outputs), _select(table, inputs)
    selectors = source.split(gradients)
    groups = [source.find(selector) for selector in selectors]
    if gradient_table is None:
        # Patterns often catch more than was meant: 'd*' the output Drag, 'x*' the gradient x1_grad.
        input_columns = _without(input_columns, output_columns)
        groups = [_without(group, output_columns) for group in groups]
        chosen = [column for group in groups for column in group]
        if set(input_columns) < set(chosen):
            groups = [_without(group, input_columns) for group in groups]
        else:
            input_columns = _without(input_columns, chosen)
    else:
        shared = _check_same_runs(table, gradient_table)
        groups = groups or [_without(list(range(len(source.names))), shared)]
    if not input_columns or not all(groups):
        raise ValueError(
            "--inputs, --output and --gradients select the same columns; each needs its own"
        )
    input_names, output_names = _names(table, input_columns), _names(table, output_columns)
    sound = _successful_rows(table, output_columns, keep_failed)
    rows = sound
    if keep_failed:  # a failed run is of use if its design can be read
        rows = np.union1d(sound, np.flatnonzero(np.isfinite(table.numbers(input_columns)).all(1)))
    X = pd.DataFrame(table.checked_numbers(input_columns, sound), columns=input_names)
    if len(rows) > len(sound):
        X = pd.DataFrame(table.numbers(input_columns, rows), columns=input_names)
    # A warning about a run then names its place in the file.
    places = table.cells.index[rows].rename("row" if table.arrays else "line")
    y, succeeded = pd.DataFrame(np.nan, places, output_names), np.searchsorted(rows, sound)
    y.iloc[succeeded] = table.checked_numbers(output_columns, sound)
    if not groups:
        return Dataset(X, y, None, [])
    named = source.has_header and table.has_header and not source.arrays
    ordered = not named or (bool(selectors) and not any(map(_is_pattern, selectors)))
    dy, pairing = np.full((*y.shape, X.shape[1]), np.nan), []
    for output, columns in enumerate(_per_output(source, groups, output_names, ordered)):
        names = _names(source, columns)
        axes = pair_with_inputs(names, input_names) if named else None
        axes = axes or _in_order(names, input_names, ordered)
        dy[succeeded[:, None], output, axes] = source.checked_numbers(columns, sound, gaps=True)
        pairing.append(
            {input_names[axis]: name for axis, name in sorted(zip(axes, names, strict=True))}
        )
    if not keep_failed and (absent := X.columns[np.isnan(dy).all(0).any(0)].tolist()):
        count = f"{len(absent)} of the inputs ({listed(absent)})"
        warn(f"{source.path} has no derivative at all for {count}")
    return Dataset(X, y, dy, pairing)


def query_points(
    table: Table, inputs: Sequence[str], names: Sequence[str] | None, d: int
) -> pd.DataFrame:
    """The model's inputs: the columns asked for, or those with its names, or else all d."""
    by_position = (
        not names or not table.has_header or all(re.fullmatch(r"column\d+", name) for name in names)
    )
    if inputs:
        columns = _select(table, inputs)
        found = {key(table.names[column]): column for column in columns}
        if (
            names
            and table.has_header
            and sorted(found) == sorted(map(key, names))
            and len(found) == d
        ):
            columns = [found[key(name)] for name in names]
    elif "x" in map(key, table.arrays) and len(table.find("X")) == d:
        columns = table.find("X")
    elif by_position and len(table.names) == d:
        columns = list(range(d))
    elif names and (table.has_header or names[0] in table.names):
        columns = [table.find(name)[0] for name in names]
    else:
        raise ValueError(
            f"{table.path} has {len(table.names)} columns and the model has {d} inputs; choose "
            "them with --inputs"
        )
    if len(columns) != d:
        raise ValueError(
            f"--inputs selects {len(columns)} columns of {table.path}, but the model has {d} inputs"
        )
    return pd.DataFrame(table.checked_numbers(columns), columns=names or _names(table, columns))


def prediction_csv(
    X: pd.DataFrame,
    outputs: Sequence[str],
    mean: np.ndarray,
    deviation: np.ndarray,
    gradient: np.ndarray | None,
) -> str:
    """The inputs, then each output's mean (q, k), standard deviation and gradient (q, k, d)."""
    names, blocks = list(X.columns), [X.to_numpy()]
    for index, output in enumerate(outputs):
        names += [f"{output}_mean", f"{output}_std"]
        blocks += [mean[:, index], deviation[:, index]]
        if gradient is not None:
            names += [f"d{output}/d{name}" for name in X.columns]
            blocks.append(gradient[:, index])
    return csv_text(names, np.column_stack(blocks))


def csv_text(names: Sequence[str], numbers: np.ndarray) -> str:
    """With every digit."""
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    header = ["'" + name if name.lstrip().startswith(FORMULA_STARTS) else name for name in names]
    return pd.DataFrame(numbers).to_csv(header=header, index=False, lineterminator="\n")


def _select(table: Table, selectors: Sequence[str | int]) -> list[int]:
    """An integer is a column that was found already."""
    found: list[int] = []
    for given in selectors:
        if isinstance(given, int):
            found.append(given)
        else:
            found += [column for part in table.split([given]) for column in table.find(part)]
    return list(dict.fromkeys(found))


def _without(columns: list[int], taken: list[int]) -> list[int]:
    return [column for column in columns if column not in taken]


def _is_pattern(selector: str) -> bool:
    return "*" in selector or "?" in selector


def _names(table: Table, columns: list[int]) -> list[str]:
    names = [table.names[column] for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"{table.path} has several columns named {repeated[0]!r}; rename or deselect one"
        )
    return names


def _successful_rows(table: Table, outputs: list[int], keep_failed: bool) -> np.ndarray:
    failed = ~np.isfinite(table.numbers(outputs))
    if failed.any() and not table.arrays:
        # A word such as "diverged" marks a failure; "1.2.3" or "12 N" is a mistake.
        garbled = (
            table.cells.iloc[:, outputs]
            .map(lambda cell: bool(re.match(r"[^#]*\d[^#]*$", str(cell))))
            .to_numpy(bool)
        )
        table.reject(failed & garbled, outputs, slice(None), "is not a finite number")
    failed = failed.any(1)
    if failed.all() and not (keep_failed and len(failed)):
        raise ValueError(f"{table.path} has no row with a number for every output")
    if failed.any() and not keep_failed:
        where = f"{'rows' if table.arrays else 'lines'} {listed(table.cells.index[failed])}"
        warn(f"left out {failed.sum()} of {len(failed)} rows that have no output ({where})")
    return np.flatnonzero(~failed)


def _check_same_runs(table: Table, other: Table) -> list[int]:
    """Check that two files list the same runs; return the second's columns that both have."""
    if len(table.cells) != len(other.cells):
        raise ValueError(
            f"{other.path} has {len(other.cells)} rows, but {table.path} has "
            f"{len(table.cells)}; each run needs a row in both"
        )
    keys = [key(name) for name in table.names]
    shared = [index for index, name in enumerate(other.names) if key(name) in keys]
    if not (table.has_header and other.has_header):
        return []
    pairs = {
        index: (table.numbers([keys.index(key(other.names[index]))]), other.numbers([index]))
        for index in shared
    }
    for index, (ours, theirs) in pairs.items():
        if not np.array_equal(ours, theirs, equal_nan=True) and np.array_equal(
            np.sort(ours, 0), np.sort(theirs, 0)
        ):
            raise ValueError(
                f"{other.path} lists its runs in another order than {table.path}: column "
                f"{other.names[index]} differs"
            )
    # A shared name with other numbers is a gradient, headed by its input's name.
    return [index for index, pair in pairs.items() if np.allclose(*pair, equal_nan=True)]


def _per_output(
    source: Table, groups: list[list[int]], outputs: list[str], ordered: bool
) -> list[list[int]]:
    columns = list(dict.fromkeys(column for group in groups for column in group))
    if len(outputs) == 1:
        return [columns]
    if not source.arrays and (
        named := group_by_output([source.names[column] for column in columns], outputs)
    ):
        return [[columns[position] for position in group] for group in named]
    if len(groups) == len(outputs):
        return groups
    if ordered and len(columns) % len(outputs) == 0:
        return np.reshape(columns, (len(outputs), -1)).tolist()
    raise ValueError(
        f"cannot tell which gradient columns belong to which of {', '.join(outputs)}; give "
        "--gradients one pattern for each output"
    )


def _in_order(gradients: list[str], inputs: list[str], ordered: bool) -> list[int]:
    if len(gradients) != len(inputs):
        raise ValueError(
            f"there are {len(gradients)} gradient columns for {len(inputs)} inputs, and their "
            "names do not say which belongs to which"
        )
    if not ordered:
        raise ValueError(
            f"cannot pair gradient columns such as {gradients[0]!r} with inputs such as "
            f"{inputs[0]!r} by name; "
            "list them in --gradients, by name or position, in the order of the inputs"
        )
    return list(range(len(inputs)))
