"""The likelihood of data that is too large for one matrix, as a sum over small blocks of points."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.profiles import half_squared_distances
from ..kernels.trend_rows import TrendRows
from ..kernels.trends import CONSTANT, SQUARES, Trend
from ..solvers.folds import order_by_position
from ..solvers.trend_system import TrendSystem
from ..support.tensors import take_rows
from .objective import Family, Objective
from .wide_objective import WideObjective

_BLOCK_ROWS = 420
_LEAST_BLOCK_RUNS = 5
_MOST_BLOCKS = 5
# All blocks together cost no more than five of the usual size.
_BUDGET = _MOST_BLOCKS * _BLOCK_ROWS**3


def choose_blocks(observations: Observations, seed: int) -> Tensor:
    """Indices (B, G, b) of a few blocks, which do not depend on the order of the rows.

    Runs that the blocks can cover are dealt out among them. Otherwise each block is a
    neighbourhood, so that it shows the function at the spacing that the whole data has.
    """
    points, slots = observations.sites.points, observations.sites.slots
    B, n, _ = points.shape
    size = max(_LEAST_BLOCK_RUNS if slots <= 200 else 3, _BLOCK_ROWS // slots)
    most = max(1, min(_MOST_BLOCKS, round(_BUDGET / (size * slots) ** 3)))
    order = order_by_position(observations, seed)
    if n <= size * most:
        count = -(-n // size)
        size = -(-n // count)
        return torch.cat([order, order[:, : count * size - n]], 1).view(B, count, size)
    # Only runs with gradients are worth a block's few places.
    sloped = observations.sites.mask()[:, min(1, slots - 1) :].any(1)
    flags = sloped.gather(1, order).to(torch.int8)
    order = order.gather(1, flags.argsort(dim=1, descending=True, stable=True))
    centres = take_rows(points, order[:, :most])
    distances = half_squared_distances(centres, points, torch.ones_like(points[:, 0]))
    return (distances + 1e6 * ~sloped[:, None]).topk(size, largest=False).indices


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


def block_targets(
    observations: Observations, trend: Trend, blocks: Tensor
) -> tuple[Observations, Trend]:
    """The blocks as trials, and the trend that each estimates for itself.

    A block is too small for cross terms, so those are removed beforehand.
    """
    if blocks.shape[2] < observations.sites.points.shape[1] and trend.top > SQUARES:
        crossed = Trend.at(trend.levels * (trend.levels > SQUARES))
        observations = without_trend(observations, crossed)
        trend = Trend.at(trend.levels.clamp_max(SQUARES))
    return observations.take(blocks), trend


def block_objective(
    observations: Observations,
    family: Family,
    blocks: Tensor,
    prepare: Callable[[Observations], Observations] = lambda taken: taken,
) -> Objective:
    """The restricted likelihood of the blocks, each after `prepare`.

    Removing a linear trend beforehand instead would remove the gradients' common part, and with
    it the sign of a long length scale.
    """
    taken, trend = block_targets(observations, family.trend, blocks)
    family = replace(family, trend=trend)
    return WideObjective.of_blocks(prepare(taken), family, blocks.shape[1])
