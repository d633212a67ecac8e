"""`suggest` moves only real inputs. The others are fixed, and choose the runs that count."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..io.tables.datasets import Dataset
from ..support.reporting import listed
from .output import tell
from .ranges import Range

_INSTEAD = "or fit a model, and let design --minimize choose them (next_runs in Python)"


def fixed_levels(data: Dataset, ranges: Mapping[str, Range]) -> dict[str, str]:
    """Of each category: the one level that --bounds gives it, or that all the runs have."""
    options = {
        name: ranges.get(name, Range(None)).levels or data.X[name].unique()
        for name in data.X.columns[data.is_level]
    }
    free = [name for name, levels in options.items() if len(levels) > 1]
    free += [name for name, given in ranges.items() if given.is_count and given.low < given.high]
    if free:
        raise ValueError(
            f"suggest moves only real inputs, but {listed(free)} are free; fix each to one value, "
            f"as in --bounds ribs=3..3 material=alu, {_INSTEAD}"
        )
    return {name: str(levels[0]) for name, levels in options.items()}


def rows_at_fixed_values(
    data: Dataset, ranges: Mapping[str, Range], levels: Mapping[str, str]
) -> np.ndarray:
    """Without a derivative in a fixed input, a run at another value of it tells nothing."""
    assert data.dy is not None
    slopes = data.dy[data.y.notna().all(axis=1)]
    lacks_slopes = np.isnan(slopes).all(0).any(0) & (len(slopes) > 0)
    absent = [name for name in data.X.columns[lacks_slopes] if name not in levels]
    if free := [x for x in absent if x not in ranges or ranges[x].low < ranges[x].high]:
        raise ValueError(
            f"suggest needs the derivatives in every input; {listed(free)} lack them. Fix each to "
            f"one value in --bounds, {_INSTEAD}"
        )
    counts = [name for name, given in ranges.items() if given.is_count]
    fixed = {name: ranges[name].low for name in [*absent, *counts]} | dict(levels)
    is_kept = np.ones(len(data.X), dtype=bool)
    for name, value in fixed.items():
        is_kept &= (data.X[name] == value).to_numpy()
    if not is_kept.all():
        tell("note", f"left out {np.sum(~is_kept)} runs with other values of {listed([*fixed])}")
    return is_kept


def without_categories(data: Dataset, rows: np.ndarray) -> Dataset:
    assert data.dy is not None
    is_number = ~data.is_level
    X, dy = data.X.loc[rows, is_number], data.dy[rows][..., is_number]
    return replace(data, X=X, y=data.y[rows], dy=dy)
