"""Training runs from tables."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from ...data.runs import MOST_SEPARATE_OUTPUTS
from ...support.reporting import listed, warn
from .designs import Declared, categories, designs_in, positions
from .gradients import Selection, paired
from .numbers import UNSAVED_FORMULA, is_missing
from .pairing import carries_name
from .table import Table, is_id, key


@dataclass(frozen=True)
class Dataset:
    X: pd.DataFrame  # (n, d)
    y: pd.DataFrame  # (n, k)
    dy: np.ndarray | None  # (n, k, d)
    pairing: list[dict[str, str]]  # for each output, the gradient column of each input

    @property
    def is_level(self) -> np.ndarray:
        """(d,): the inputs that are categories. All others are read as floats."""
        return np.array([dtype.kind != "f" for dtype in self.X.dtypes])


def training_data(
    table: Table,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    gradients: Sequence[str],
    gradient_table: Table | None = None,
    keep_failed: bool = False,
    output_table: Table | None = None,
    declared: Declared | None = None,
) -> Dataset:
    """Select and pair the columns. Runs that have no output are left out, or kept with NaN."""
    results = output_table or table
    source = gradient_table or holder(gradients, table, results)
    inputs, outputs = inputs or _default(table, "X"), outputs or _default(results, "y")
    if not gradients and gradient_table is None and _default(results, "dy"):
        source, gradients = results, ["dy"]
    if output_table is not None:
        shared = _check_same_runs(table, results)
        outputs = outputs or _without(results.data_columns, shared)
        inputs = inputs or _without(table.data_columns, _ids(table, results, shared))
    if not inputs or not outputs:
        raise ValueError(
            f"give --inputs and --output, to say which columns of {table.path} they are"
        )
    output_columns, input_columns = select(results, outputs), select(table, inputs)
    selectors = source.split(gradients)
    groups = [source.find(selector) for selector in selectors]
    # Patterns often catch more than was meant: 'd*' the output Drag, 'x*' the gradient x1_grad.
    if results is table:
        input_columns = _without(input_columns, output_columns)
    if source is results:
        groups = [_without(group, output_columns) for group in groups]
    if source is table:
        chosen = [column for group in groups for column in group]
        if set(input_columns) < set(chosen):
            groups = [_without(group, input_columns) for group in groups]
        else:
            input_columns = _without(input_columns, chosen)
    elif gradient_table is not None:
        shared = _check_same_runs(table, gradient_table)
        groups = groups or [_without(source.data_columns, shared)]
    if not input_columns or not all(groups):
        raise ValueError(
            "--inputs, --output and --gradients select the same columns; each needs its own"
        )
    input_names, output_names = names_of(table, input_columns), names_of(results, output_columns)
    sound = _successful_rows(results, output_columns, keep_failed)
    declared = declared or Declared()
    worded = categories(table, input_columns, sound, declared)
    numeric = [axis for axis in range(len(input_columns)) if axis not in worded]
    rows = sound
    if keep_failed and numeric:  # a failed run is of use if its design can be read
        is_readable = np.isfinite(table.numbers([input_columns[axis] for axis in numeric])).all(1)
        rows = np.union1d(sound, np.flatnonzero(is_readable))
    X = designs_in(table, input_columns, input_names, worded, sound)
    if len(rows) > len(sound):
        X = designs_in(table, input_columns, input_names, worded, rows, checks=False)
    # A warning about a run then names its place in the file.
    places = results.cells.index[rows]
    y, succeeded = pd.DataFrame(np.nan, places, output_names), np.searchsorted(rows, sound)
    values = results.numbers(output_columns, sound)
    is_known = np.isfinite(values)
    results.checked_numbers(output_columns, sound[is_known.all(1)])
    y.iloc[succeeded] = np.where(is_known, values, np.nan)
    if not groups:
        return Dataset(X, y, None, [])
    is_listed = bool(selectors) and not any(map(_is_pattern, selectors))
    counts = positions(table, input_columns, declared.counts)
    real = [axis for axis in numeric if axis not in counts]

    def paired_with(axes: list[int]) -> list[dict[int, int]]:
        own = Selection(table, [input_columns[axis] for axis in axes])
        found = paired(source, groups, own, Selection(results, output_columns), is_listed)
        return [{axes[place]: column for place, column in pairs.items()} for pairs in found]

    # A table may have derivatives in the counts, or only in the real inputs.
    has_all = len({*chain(*groups)}) >= len(numeric) * len(output_columns)
    found = paired_with(numeric if has_all else real)
    # Stored by column, as pandas has them, since to transpose takes as long as to parse.
    dy, pairing = np.full((X.shape[1], *y.shape[::-1]), np.nan).T, []
    slopes = iter(_derivatives(source, found, sound, is_known).T)
    for output, columns in enumerate(found):
        for axis in columns:
            dy[succeeded if len(sound) < len(rows) else slice(None), output, axis] = next(slopes)
        names = names_of(source, [*columns.values()])
        if len(found) <= MOST_SEPARATE_OUTPUTS:
            taken = {*input_names, *names, *(results.names[i] for i in results.labels)}
            _doubt_owner(names, output_names[output], [x for x in results.names if x not in taken])
        pairing.append({input_names[axis]: source.names[columns[axis]] for axis in sorted(columns)})
    absent = [input_names[axis] for axis in real if np.isnan(dy[..., axis]).all(0).any()]
    if worded:  # whole numbers beside a category are taken for counts
        absent = [name for name in absent if (X[name] % 1).any()]
    if not keep_failed and absent:
        count = f"{len(absent)} of the inputs ({listed(absent)})"
        warn(f"{source.path} has no derivative at all for {count}")
    return Dataset(X, y, dy, pairing)


def _derivatives(
    source: Table, found: list[dict[int, int]], rows: np.ndarray, is_known: np.ndarray
) -> np.ndarray:
    """The columns of all outputs side by side. Beside an unknown value they may hold anything."""
    if is_known.all():
        return source.checked_numbers([i for own in found for i in own.values()], rows, True)
    parts = [np.full((len(rows), len(own)), np.nan) for own in found]
    for part, own, has_value in zip(parts, found, is_known.T, strict=True):
        part[has_value] = source.checked_numbers([*own.values()], rows[has_value], True)
    return np.hstack(parts)


def _default(table: Table, array: str) -> list[str]:
    """The array of this name, if there is one."""
    return [array] if key(array) in map(key, table.arrays) else []


def _ids(table: Table, other: Table, shared: list[int]) -> list[int]:
    """The columns that both files have only to tell their runs apart."""
    columns = (table.by_key[key(other.names[column])][0] for column in shared)
    return [
        i for i in columns if is_id(table.names[i]) and table.cells.iloc[:, i].dtype.kind != "f"
    ]


def holder(gradients: Sequence[str], table: Table, results: Table) -> Table:
    """Gradients are sought beside the outputs first."""
    try:
        select(results, gradients)
    except ValueError:
        return table
    return results


def _doubt_owner(gradients: list[str], output: str, others: list[str]) -> None:
    if not carries_name(gradients, output):
        for other in others:
            if carries_name(gradients, other):
                return warn(
                    f"by their names, gradient columns such as {gradients[0]!r} belong to {other}, "
                    f"not to {output}; check --gradients and --output"
                )


def select(table: Table, selectors: Sequence[str | int]) -> list[int]:
    """An integer is a column that was found already."""
    found: list[int] = []
    for given in selectors:
        if isinstance(given, int):
            found.append(given)
        else:
            found += [column for part in table.split([given]) for column in table.find(part)]
    return list(dict.fromkeys(found))


def _without(columns: list[int], taken: list[int]) -> list[int]:
    unwanted = set(taken)
    return [column for column in columns if column not in unwanted]


def _is_pattern(selector: str) -> bool:
    return "*" in selector or "?" in selector


def names_of(table: Table, columns: list[int]) -> list[str]:
    names = [table.names[column] for column in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{table.path} has several columns named {repeated[0]!r}; rename or deselect one"
        )
    return names


def _successful_rows(table: Table, outputs: list[int], keep_failed: bool) -> np.ndarray:
    failed = ~np.isfinite(table.numbers(outputs))
    if failed.any() and not table.arrays:
        # A word such as "diverged" marks a failure; "1.2.3" or "12 N" is a mistake.
        garbled = failed.copy()
        garbled[failed] = [*map(_is_garbled, table.cells.iloc[:, outputs].to_numpy(object)[failed])]
        table.reject(garbled, outputs, slice(None), "is not a finite number")
    lacks_some = failed.any(1)
    if (failed.all(0).any() and not keep_failed) or not len(failed):
        raise ValueError(f"{table.path} has no row with a number for every output")
    # An optimiser needs its objective and all its constraints; a model takes what there is.
    failed = lacks_some if keep_failed else failed.all(1)
    if (partial := lacks_some & ~failed).any():
        where = f"{table.unit}s {listed(table.cells.index[partial])}"
        warn(f"{partial.sum()} of {len(failed)} rows lack some outputs ({where}); the rest is used")
    if failed.any() and not keep_failed:
        where = f"{table.unit}s {listed(table.cells.index[failed])}"
        warn(f"left out {failed.sum()} of {len(failed)} rows that have no output ({where})")
    return np.flatnonzero(~failed)


def _is_garbled(cell: object) -> bool:
    has_digit = re.match(r"[^#]*\d[^#]*$", text := str(cell))
    return text == UNSAVED_FORMULA or bool(has_digit and not is_missing(text))


def _check_same_runs(table: Table, other: Table) -> list[int]:
    """Check that two files list the same runs; return the second's columns that both have."""
    if len(table.cells) != len(other.cells):
        raise ValueError(
            f"{other.path} has {len(other.cells)} rows, but {table.path} has "
            f"{len(table.cells)}; each run needs a row in both"
        )
    if not (table.has_header and other.has_header):
        return []
    same = []
    for own, column in _namesakes(table, other):
        ours, theirs = _comparable(table, own), _comparable(other, column)
        if ours.dtype != theirs.dtype and "f" in (ours.dtype.kind, theirs.dtype.kind):
            continue
        if (ours.dtype.kind == "f" and np.allclose(ours, theirs, equal_nan=True)) or np.array_equal(
            ours, theirs
        ):
            same.append(column)  # with other numbers, it is a gradient of that input
        elif np.array_equal(np.sort(ours), np.sort(theirs)):
            raise ValueError(
                f"{other.path} lists its runs in another order than {table.path}: column "
                f"{other.names[column]} differs"
            )
    return same


def _namesakes(table: Table, other: Table) -> Iterator[tuple[int, int]]:
    """Each of the second's columns after the first's of that name, in its own case if need be."""
    for name in other.by_key.keys() & table.by_key.keys():
        for column in other.by_key[name]:
            alike = table.by_key[name]
            yield (
                next((i for i in alike if table.names[i] == other.names[column]), alike[0]),
                column,
            )


def _comparable(table: Table, column: int) -> np.ndarray:
    numbers = table.numbers([column])[:, 0]
    return table.cells.iloc[:, column].to_numpy(str) if np.isnan(numbers).all() else numbers
