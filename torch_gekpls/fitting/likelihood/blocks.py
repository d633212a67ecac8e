"""A few small sets of runs, whose likelihoods together stand for that of all the runs."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...data.folds import shuffled_runs
from ...data.neighbours import nearest
from ...data.observations import Observations, Sites, all_axes
from ...kernels.trend_rows import TrendRows
from ...kernels.trends import CONSTANT, Trend
from ...solvers.trend_system import TrendSystem
from ...support.tensors import take_rows
from ..constants import (
    BLOCK_ROWS,
    MOST_BLOCKS,
    MOST_SCALED_INPUTS_OF_VALUES,
    ONE_BLOCK_ROWS,
)


@dataclass(frozen=True)
class Blocks:
    """G blocks of b runs in each trial.

    In more inputs than it has runs, a block is taken within the span of its runs. No derivative
    across that span is correlated with its values, and the cost no longer depends on d.
    """

    runs: Tensor  # (B, G, b)
    is_projected: bool = False

    @classmethod
    def of(cls, observations: Observations, seed: int, projecting: bool = True) -> Self:
        """Runs that the blocks can cover are dealt out among them. Otherwise each block is a
        neighbourhood, so that it shows the function at the spacing that the whole data has."""
        sites, order = observations.sites, shuffled_runs(observations, seed)
        (B, n, d), slots = sites.points.shape, sites.slots
        if sites.rows <= ONE_BLOCK_ROWS and d <= MOST_SCALED_INPUTS_OF_VALUES:
            return cls(order[:, None])
        size, most, spanned = max(3, BLOCK_ROWS // slots), MOST_BLOCKS, math.isqrt(BLOCK_ROWS)
        if slots == 1:
            projected = projecting and d > MOST_SCALED_INPUTS_OF_VALUES and n > 1
        else:
            projected = projecting and d > spanned + 1 and n > 1
            projected = projected and bool(_gaps(observations).sum(1).max() <= spanned)
            size = spanned if projected else size
            most = most if projected or size * slots <= 2 * ONE_BLOCK_ROWS else 1
        if n <= size * most:
            count = -(-n // size)
            size = -(-n // count)
            dealt = torch.cat([order, order[:, : count * size - n]], 1)
            return cls(dealt.view(B, count, size), projected)
        # Only runs with gradients are worth a block's few places.
        sloped = sites.mask()[:, min(1, slots - 1) :].any(1)
        flags = sloped.gather(1, order).to(torch.int8)
        order = order.gather(1, flags.argsort(dim=1, descending=True, stable=True))
        centres = take_rows(sites.points, order[:, :most])
        return cls(nearest(centres, sites.points, size, among=sloped)[1], projected)

    @property
    def count(self) -> int:
        return self.runs.shape[1]

    def each(self, per_trial: Tensor) -> Tensor:
        """(B, ...) to (B G, ...)."""
        return per_trial if self.count == 1 else per_trial.repeat_interleave(self.count, 0)

    def total(self, per_block: Tensor) -> Tensor:
        """(B G, ...) to (B, ...)."""
        return per_block if self.count == 1 else per_block.unflatten(0, (-1, self.count)).sum(1)

    def span(self, taken: Observations) -> Tensor | None:
        """Orthonormal directions (B G, d, D) between the runs of each block, if it is projected.

        Inputs that lack some derivatives keep an axis of their own.
        """
        if not self.is_projected:
            return None
        points, gaps = taken.sites.points, _gaps(taken).to(taken.targets.dtype)
        directions = (points[:, 1:] - points[:, :1]).mT
        if gaps.any():
            own = gaps.topk(int(gaps.sum(1).max())).indices[:, None]
            own = torch.arange(points.shape[-1], device=own.device)[:, None] == own
            directions = torch.cat([own.to(points.dtype), directions], -1)
        return torch.linalg.qr(directions).Q


def _gaps(observations: Observations) -> Tensor:
    """(B, m): the inputs whose derivative is missing from a run that has others."""
    seen = observations.sites.mask()[:, 1:]
    return (seen.any(1, keepdim=True) & ~seen).any(-1)


def has_whole_gradients(observations: Observations) -> Tensor:
    """(B,): a rotation mixes the derivatives of a run, so it needs all of them or none."""
    return ~_gaps(observations).any(1)


def along(observations: Observations, axes: Tensor | None) -> Observations:
    """In the coordinates of the orthonormal `axes` (B, d, D)."""
    if axes is None:
        return observations
    sites, targets, noise = observations.sites, observations.targets, observations.noise
    points, seen = sites.points @ axes, sites.seen
    if sites.slots == 1:
        return replace(observations, sites=replace(sites, points=points))

    def mixed(rows: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([rows[:, :1], weights.mT @ rows[:, 1:]], 1)

    targets = mixed(targets, axes)
    if seen is not None:  # less of an unknown derivative than this is the axes' round-off
        seen = mixed((~seen).to(axes.dtype), axes.square()) < 1e-20
        targets = targets * seen
    noise = None if noise is None else mixed(noise, axes.square())
    return Observations(Sites(points, all_axes(points), seen), targets, noise)


def without_trend(observations: Observations, trend: Trend) -> Observations:
    """What is left after an ordinary least-squares fit of the trend."""
    if trend.top == CONSTANT:
        return observations
    rows = TrendRows.of(trend, observations.sites)
    targets = observations.targets[:, None]
    system = TrendSystem(rows, rows.values[..., :0])
    for _ in range(2):  # the second pass removes the round-off of the first
        targets = targets - rows.apply(system.solve(rows.adjoint(targets)))
    return replace(observations, targets=targets[:, 0])
