"""Thins out an optimiser's clusters, which would have the tuning describe one spot."""

import torch
from torch import Tensor

# Among runs that fill d dimensions, the gaps shrink by 2^(1/d) as their number doubles. A random
# design's seldom shrink by this many times that.
_SHARPEST_FALL = 2.6
_LEAST_RUNS = 8
# Random designs have a few close pairs too, up to about this share of the runs in one dimension.
_LEAST_SHARE = 0.25


def spread_out_runs(points: Tensor) -> list[Tensor | None]:
    """For each trial of `points` (B, n, d), the runs that fill the space, or None if all do.

    Runs are taken farthest first, up to where their distance from the earlier ones collapses.
    """
    B, n, d = points.shape
    first, last = max(_LEAST_RUNS, min(d, n // 4)), int((1 - _LEAST_SHARE) * n)
    if last <= first:
        return [None] * B
    gaps = (points - points.mean(1, keepdim=True)).square().sum(-1)
    order, radii = [], []
    for count in range(last):
        # Rounding keeps a change of units from breaking a grid's ties.
        radius, row = gaps.float().max(1)
        away = (points - points.take_along_dim(row[:, None, None], 1)).square().sum(-1)
        gaps = away.minimum(gaps) if count else away
        order.append(row)
        radii.append(radius)
    rows, squares = torch.stack(order, 1), torch.stack(radii, 1)
    counts = torch.arange(first, last, device=points.device)
    collapsed = squares[:, counts] * _SHARPEST_FALL**2 * 4 ** (1 / d) < squares[:, counts // 2]
    ends = torch.where(collapsed, counts, n).amin(1).tolist()
    return [rows[trial, :end] if end < n else None for trial, end in enumerate(ends)]
