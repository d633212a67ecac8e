"""Thins out an optimiser's clusters, which would have the search describe one spot."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.neighbours import half_squared_distances
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...state.fit import Fit
from ...support.tensors import chunk_size
from .. import LEAST_RUNS
from ..likelihood.blocks import Blocks
from ..likelihood.estimate import best_estimate
from ..likelihood.search import ModelSpec, Search
from .transforms.logarithms import over_decades
from .transforms.transform import Transform

# Among runs that fill d dimensions, the gaps shrink by 2^(1/d) as their number doubles. Where they
# shrink by this times that, the runs are clusters.
_SHARPEST_FALL = 2.6
_CLUSTERED_SHARE = 0.25  # fewer runs in clusters do not sway the search


def spread_out(runs: Runs) -> Tensor | None:
    """The rows of the runs that fill the space; None if all do.

    A design that is even in the logarithms has no clusters, though it looks so without them.
    """
    rows = farthest_first(Scaling.of(runs).inputs(runs.X))
    return None if rows is None or _is_even_in_decades(runs) else rows


def _is_even_in_decades(runs: Runs) -> bool:
    given = Transform.identity(runs)
    logarithms = over_decades(runs, replace(given, powers=(given.floors == 0).double()))
    seen = logarithms.of_inputs().runs(runs)
    return farthest_first(Scaling.of(seen).inputs(seen.X)) is None


def farthest_first(points: Tensor) -> Tensor | None:
    """The rows of the points (1, n, d) before their distance from the earlier ones collapses."""
    _, n, d = points.shape
    least_kept = max(2 * LEAST_RUNS, min(d, n // 4))
    most_kept = int((1 - _CLUSTERED_SHARE) * n)
    fall = _SHARPEST_FALL**2 * 4 ** (1 / d)  # in squared gaps, as the count doubles
    if most_kept <= least_kept or _are_evenly_apart(points, fall):
        return None
    (order,), (gaps,) = _traversal(points)
    counts = torch.arange(least_kept, most_kept, device=points.device)
    collapsed = counts[gaps[counts] * fall < gaps[counts // 2]]
    return order[: int(collapsed[0])] if len(collapsed) else None


def _are_evenly_apart(points: Tensor, fall: float) -> bool:
    """In many inputs all the distances are alike, which spares the traversal its n steps."""
    B, n, _ = points.shape
    if B * n > chunk_size(points, n):
        return False
    gaps = half_squared_distances(points, points, torch.ones_like(points[:, 0]))
    largest = gaps.amax((1, 2))
    gaps.diagonal(0, 1, 2).fill_(torch.inf)
    return bool((gaps.amin((1, 2)) * fall > largest).all())


def _traversal(points: Tensor) -> tuple[Tensor, Tensor]:
    """The order, and each point's squared distance from those before it; (B, n) each."""
    gaps = (points - points.mean(1, keepdim=True)).square().sum(-1)
    order, radii = [], []
    for count in range(points.shape[1]):
        # Rounding keeps a change of units from breaking a grid's ties.
        radius, row = gaps.float().max(1)
        away = (points - points.take_along_dim(row[:, None, None], 1)).square().sum(-1)
        gaps = away.minimum(gaps) if count else away
        gaps.scatter_(1, row[:, None], -1.0)  # so that repeats of one point take turns
        order.append(row)
        radii.append(radius)
    return torch.stack(order, 1), torch.stack(radii, 1)


def with_noise_of_clusters(fit: Fit, runs: Runs, spec: ModelSpec, seed: int) -> Fit:
    """With its noises searched again on all the runs, since only close ones show a small noise."""
    observations = fit.observed(fit.input_transform.runs(runs))
    spec = replace(spec, levels=fit.levels, required=spec.required | fit.learned)
    blocks = Blocks.of(observations, seed)
    search = Search.in_shape(observations, blocks, spec, fit.process().precision)
    start = search.resumed(fit)
    start["noise"] = start["noise"].maximum(search.start_at(1.0)["noise"])
    return best_estimate(replace(search, free={"noise": True}), start).applied(fit)
