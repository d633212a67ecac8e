"""Thins out an optimiser's clusters, which would have the tuning describe one spot."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.runs import Runs
from ...data.scaling import Scaling
from ..constants import CLUSTERED_SHARE, LEAST_RUNS, SHARPEST_FALL
from .transforms import Transform


def spread_out_runs(runs: Runs) -> Runs:
    """The runs that fill the space; the same object if all do. Unobserved ones fill a trial up."""
    start = Transform.identity(runs, torch.ones_like(runs.X[:, :1])).towards_logarithms(runs, True)
    seen = start.of_inputs().runs(runs)
    rows, counts = farthest_first(Scaling.of(seen).inputs(seen.X))
    if (counts == runs.X.shape[1]).all():
        return runs
    runs = runs.take(rows[:, : int(counts.max())])
    spare = torch.arange(runs.X.shape[1], device=counts.device) >= counts[:, None]
    dy = None if runs.dy is None else runs.dy.masked_fill(spare[..., None], torch.nan)
    return replace(runs, y=runs.y.masked_fill(spare, torch.nan), dy=dy)


def farthest_first(points: Tensor) -> tuple[Tensor, Tensor]:
    """An order (B, n) of the points (B, n, d), and how many of it (B,) fill the space.

    Runs are taken farthest first, up to where their distance from the earlier ones collapses.
    """
    B, n, d = points.shape
    first, last = max(2 * LEAST_RUNS, min(d, n // 4)), int((1 - CLUSTERED_SHARE) * n)
    if last <= first:
        everyone = torch.arange(n, device=points.device)
        return everyone.expand(B, n), everyone.new_full((B,), n)
    gaps = (points - points.mean(1, keepdim=True)).square().sum(-1)
    order, radii = [], []
    for count in range(n):
        # Rounding keeps a change of units from breaking a grid's ties.
        radius, row = gaps.float().max(1)
        away = (points - points.take_along_dim(row[:, None, None], 1)).square().sum(-1)
        gaps = away.minimum(gaps) if count else away
        gaps.scatter_(1, row[:, None], -1.0)  # so that repeats of one point take turns
        order.append(row)
        radii.append(radius)
    rows, squares = torch.stack(order, 1), torch.stack(radii, 1)
    counts = torch.arange(first, last, device=points.device)
    collapsed = squares[:, counts] * SHARPEST_FALL**2 * 4 ** (1 / d) < squares[:, counts // 2]
    return rows, torch.where(collapsed, counts, n).amin(1)
