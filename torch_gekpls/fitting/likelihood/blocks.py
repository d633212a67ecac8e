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

BLOCK_ROWS, MOST_BLOCKS = 200, 5  # more lower no error by 2%, and the time goes with rows³
ONE_BLOCK_ROWS = 300  # which take no longer than two blocks
_SPANNED_RUNS = math.isqrt(BLOCK_ROWS)  # whose rows within their own span fill a block
_MOST_INPUTS_OF_VALUES = 200  # with more, their information matrix is most of the time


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
        """Dealt out if the blocks can cover all the runs, and otherwise neighbourhoods."""
        sites = observations.sites
        _, n, d = sites.points.shape
        order = shuffled_runs(observations, seed)
        if sites.rows <= ONE_BLOCK_ROWS and d <= _MOST_INPUTS_OF_VALUES:
            return cls(order[:, None])
        is_projected = projecting and _is_worth_projecting(observations)
        size = _SPANNED_RUNS if is_projected and sites.slots > 1 else _runs_in_a_block(sites.slots)
        is_too_wide = not is_projected and size * sites.slots > 2 * ONE_BLOCK_ROWS
        most = 1 if is_too_wide else MOST_BLOCKS
        if n <= size * most:
            return cls(_dealt(order, size), is_projected)
        return cls(_neighbourhoods(sites, order, most, size), is_projected)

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
        points = taken.sites.points
        gaps = inputs_with_gaps(taken).to(points.dtype)
        directions = (points[:, 1:] - points[:, :1]).mT
        if gaps.any():
            own = gaps.topk(int(gaps.sum(1).max())).indices[:, None]
            own = torch.arange(points.shape[-1], device=own.device)[:, None] == own
            directions = torch.cat([own.to(points.dtype), directions], -1)
        return torch.linalg.qr(directions).Q


def _runs_in_a_block(slots: int) -> int:
    return max(3, BLOCK_ROWS // slots)


def _is_worth_projecting(observations: Observations) -> bool:
    _, n, d = observations.sites.points.shape
    if n == 1:
        return False
    if observations.sites.slots == 1:
        return d > _MOST_INPUTS_OF_VALUES
    # An input with gaps keeps an axis of its own, so many of those would undo the saving.
    has_few_gaps = inputs_with_gaps(observations).sum(1).max() <= _SPANNED_RUNS
    return d > _SPANNED_RUNS + 1 and bool(has_few_gaps)


def _dealt(order: Tensor, most: int) -> Tensor:
    """Equal blocks of at most so many runs, of which the last is filled up from the first."""
    B, n = order.shape
    count = -(-n // most)
    size = -(-n // count)
    return torch.cat([order, order[:, : count * size - n]], 1).view(B, count, size)


def _neighbourhoods(sites: Sites, order: Tensor, count: int, size: int) -> Tensor:
    """Blocks that show the function at the spacing that the whole data has."""
    # Only runs with gradients are worth a block's few places.
    sloped = sites.mask()[:, min(1, sites.slots - 1) :].any(1)
    flags = sloped.gather(1, order).to(torch.int8)
    order = order.gather(1, flags.argsort(dim=1, descending=True, stable=True))
    centres = take_rows(sites.points, order[:, :count])
    return nearest(centres, sites.points, size, among=sloped)[1]


def inputs_with_gaps(observations: Observations) -> Tensor:
    """(B, m): the inputs whose derivative is missing from a run that has others."""
    seen = observations.sites.mask()[:, 1:]
    return (seen.any(1, keepdim=True) & ~seen).any(-1)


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
