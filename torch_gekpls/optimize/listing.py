"""The constraints as the user listed them, for results that follow that order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .history import History


@dataclass(frozen=True)
class Listing:
    rows: tuple[int | None, ...]  # of each linear constraint, and None for a nonlinear one
    sizes: tuple[int, ...] = ()  # of the nonlinear ones, once a run has shown them

    def labels(self, names: Sequence[str], count: int) -> list[str]:
        """For each of the `count` values of the nonlinear constraints with these names."""
        if sum(self.sizes) != count or len(self.sizes) != len(names):
            return [f"the nonlinear constraints (row {row})" for row in range(count)]
        pairs = zip(names, self.sizes, strict=True)
        return [name + f" (row {row})" * (size > 1) for name, size in pairs for row in range(size)]

    def as_slsqp(self, history: History, y: Tensor) -> np.ndarray:
        """From the multipliers of `Stationarity`: the equalities', and then the inequalities'.

        Within a constraint the lower limits come first, and SciPy moves the inequalities of one
        that has equalities too to the end.
        """
        m, region = len(history.limits.lower), history.region
        limits = history.limits.joined(region.limits)
        y = torch.cat([y[:m], y[len(y) - len(region.matrix) :]])
        count = self.rows.count(None)
        sizes = iter(self.sizes if sum(self.sizes) == m else [m, *[0] * count])
        starts, equalities, inequalities, moved = [0, m], [y[:0]], [y[:0]], [y[:0]]
        for rows in self.rows:
            kind, size = rows is not None, next(sizes, 0) if rows is None else rows
            own, starts[kind] = slice(starts[kind], starts[kind] + size), starts[kind] + size
            lower, upper, part = limits.lower[own], limits.upper[own], y[own]
            equal = lower == upper
            equalities.append(-part[equal])
            sides = -part[lower.isfinite() & ~equal], part[upper.isfinite() & ~equal]
            (moved if equal.any() else inequalities).append(torch.cat(sides).clamp_min(0))
        return (torch.cat([*equalities, *inequalities, *moved]) + 0.0).numpy()
