"""A first design in a space: valid, even in each input, and with uncorrelated columns."""

import numpy as np

from ..data.space.space import Space, are_valid
from ..support.sampling import unit_hypercube
from .valid import valid_values

_POOL, _POOL_PER_RUN = 4000, 3  # valid designs to choose from
_LOOKED_AT = 4000  # of them for each choice
_PAIRS = 256  # of runs, that are tried for each swap
_MOST_SWAPS = 3000  # a second or two
_TRIED_SWAPS = 8  # the best of each lot of pairs, against the rules
_NEGLIGIBLE = 0.01  # a correlation, which no fit would notice
_IDLE_SWEEPS = 3  # through all the inputs, after which no swap is likely to be left


def balanced_values(space: Space, count: int, seed: int) -> np.ndarray:
    """(count, m). It is a Latin hypercube, unless that breaks the rules."""
    coding, random = space.coding, np.random.default_rng(seed)
    shares = unit_hypercube(count, len(space.inputs), seed)
    # With one offset for all its slices, each count and level comes equally often, to within one.
    evenly = (np.floor(shares * count) + random.random(shares.shape[1])) / count
    values = coding.at(np.where(coding.is_real, shares, evenly))
    if not are_valid(space, values).all():
        pool = valid_values(space, max(_POOL, _POOL_PER_RUN * count), random)
        values = pool[_even_choice(space, pool, count, random)]
    return _decorrelated(space, values, random)


def _even_choice(
    space: Space, pool: np.ndarray, count: int, random: np.random.Generator
) -> list[int]:
    """Rows that fill the slices of each input evenly: the levels and counts first of all.

    A real input has `count` slices, each with an equal share of the valid designs.
    """
    (size, m), is_real = pool.shape, space.coding.is_real
    slices = pool.argsort(0).argsort(0) * count // size
    for axis in np.flatnonzero(~is_real):
        slices[:, axis] = np.unique(pool[:, axis], return_inverse=True)[1]
    weights = np.where(is_real, space.coding.low < space.coding.high, 2.0 * m)
    used, is_open = np.zeros((m, slices.max() + 1)), np.ones(size, dtype=bool)
    chosen = []
    for _ in range(count):
        rows = random.permutation(np.flatnonzero(is_open))[:_LOOKED_AT]
        row = rows[(used[np.arange(m), slices[rows]] @ weights).argmin()]
        used[np.arange(m), slices[row]] += 1
        is_open[row] = False
        chosen.append(row)
    return chosen


def _decorrelated(space: Space, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Swaps one input between two runs, wherever that lowers the sum of squared correlations."""
    (count, m), source = values.shape, space.coding.source
    columns = space.coding.unit_columns(values).numpy()
    columns = columns - columns.mean(0)
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(sizes > 1e-9, sizes, np.inf)
    correlations = (columns.T @ columns) * (source[:, None] != source)

    idle = 0
    for step in range(_MOST_SWAPS):
        if idle >= _IDLE_SWEEPS * m or np.abs(correlations).max() < _NEGLIGIBLE:
            break
        axis, pairs = step % m, random.integers(count, size=(_PAIRS, 2))
        own = source == axis
        apart = columns[pairs[:, 0]] - columns[pairs[:, 1]]
        ours, others = apart[:, own], apart * ~own
        # A swap takes the outer product of those two from this input's correlations.
        gains = 2 * ((ours @ correlations[own]) * others).sum(1)
        gains -= (ours**2).sum(1) * (others**2).sum(1)
        best = _best_valid_swap(space, values, axis, pairs, gains)
        idle = idle + 1 if best is None else 0
        if best is not None:
            pair, change = pairs[best], np.outer(ours[best], others[best])
            values[pair, axis] = values[pair[::-1], axis]
            columns[np.ix_(pair, own)] = columns[np.ix_(pair[::-1], own)]
            correlations[own] -= change
            correlations[:, own] -= change.T
    return values


def _best_valid_swap(
    space: Space, values: np.ndarray, axis: int, pairs: np.ndarray, gains: np.ndarray
) -> int | None:
    best = np.argsort(-gains)[:_TRIED_SWAPS]
    best = best[gains[best] > 1e-12]  # less is round-off
    if space.rules and len(best):
        swapped = values[pairs[best]]  # (·, 2, m)
        swapped[:, :, axis] = swapped[:, ::-1, axis].copy()
        best = best[are_valid(space, swapped.reshape(-1, values.shape[1])).reshape(-1, 2).all(1)]
    return int(best[0]) if len(best) else None
