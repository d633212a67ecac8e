"""Distances between points, and which points are nearest."""

import torch
from torch import Tensor

from ..support.tensors import is_transformed

# Farther than any two scaled points, and finite, so that differences of distances are too.
_NEVER = 1e30


def half_squared_distances(left: Tensor, right: Tensor, precision: Tensor) -> Tensor:
    """`s = ½ Σ precision (left - right)²` for all pairs, (B, n1, n2), by one matrix product."""
    weighted = right * precision[:, None]
    right_norms = (weighted * right).sum(-1).mul(0.5)
    if left is right:
        s = _less_product(right_norms[:, :, None] + right_norms[:, None], left, weighted.mT)
        s.diagonal(dim1=1, dim2=2).zero_()
        return s
    left_norms = left.square() @ precision[..., None].mul(0.5)
    return _less_product(left_norms + right_norms[:, None], left, weighted.mT)


def _less_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    if is_transformed(total):  # `vmap` has no rule for the form that works in place
        return total - left @ right
    return total.baddbmm_(left, right, alpha=-1)


def nearest(
    queries: Tensor,
    points: Tensor,
    count: int,
    precision: Tensor | None = None,
    among: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """`s` to each query's nearest `count` points, and their rows; (B, q, count), nearest first.

    The points that are not `among` (B, n) come last.
    """
    precision = torch.ones_like(points[:, 0]) if precision is None else precision
    distances = half_squared_distances(queries, points, precision)
    if among is not None:
        distances = distances + _NEVER * (~among[:, None]).to(distances.dtype)
    found = distances.topk(min(count, points.shape[1]), largest=False)
    return found.values, found.indices


def spacing(points: Tensor, probes: int, precision: Tensor | None = None) -> Tensor:
    """`s` from up to `probes` of the points to the nearest other one, (B, probes)."""
    some = points[:, :: -(-points.shape[1] // probes)]
    return nearest(some, points, 2, precision)[0][..., -1]
