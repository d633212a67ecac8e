"""Merges repeated runs, which would make the covariance matrix singular."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..support.reporting import listed
from .runs import Runs

# Repeats that differ by less than this share of the data's range differ by round-off alone.
_AGREEMENT = 1e-10


def merge_duplicates(runs: Runs) -> tuple[Runs, Tensor]:
    """Keep the first of runs that agree.

    Also returns (B, n, 2), true where a run's value, or its gradient, contradicts a repeat.
    Those stay, for a noise to explain, as do repeats whose noise is known.
    """
    B, n, _ = runs.X.shape
    conflicts = torch.zeros(B, n, 2, dtype=torch.bool, device=runs.X.device)
    group = _group_equal_points(runs.X)
    if group is None:
        return runs, conflicts
    position = torch.arange(B * n, device=group.device)
    first = position == _over_group(position[:, None], group, "amin")[:, 0]
    y, conflicts[..., 0] = _merge(runs.y[..., None], runs.noise, group, first)
    dy = runs.dy
    if dy is not None:
        dy, conflicts[..., 1] = _merge(dy, runs.gradient_noise, group, first)
    return replace(runs, y=y[..., 0], dy=dy), conflicts


def required_noise(conflicts: Tensor) -> Tensor:
    """Which of the three noises the conflicts call for, (B, 3)."""
    return conflicts.any(1)[:, [0, 1, 1]]


def conflict_warning(conflicts: Tensor, learned: Tensor) -> str | None:
    """Name the repeats that call for a noise which was not being learned."""
    if not (required_noise(conflicts) & ~learned).any():
        return None
    rows = conflicts.any(-1).any(0).nonzero()[:, 0].tolist()
    what = f"({listed(rows, 6)}) whose {'y' if conflicts[..., 0].any() else 'dy'} differs"
    return f"X has duplicate rows {what}; the difference is treated as noise"


def _group_equal_points(X: Tensor) -> Tensor | None:
    """A label for each of the B n points, equal for equal points of a trial; None if all differ."""
    B, n, d = X.shape
    # Equal points have equal keys, so most data is cleared by one sort.
    mixing = torch.arange(1, d + 1, dtype=X.dtype, device=X.device).sin()
    keys = (X * mixing).sum(-1).sort().values
    if not (keys.diff() == 0).any():
        return None
    trial = torch.arange(B, dtype=X.dtype, device=X.device).view(B, 1, 1).expand(B, n, 1)
    distinct, group = torch.cat([trial, X], -1).flatten(0, 1).unique(dim=0, return_inverse=True)
    return group if len(distinct) < B * n else None


def _over_group(values: Tensor, group: Tensor, reduction: str) -> Tensor:
    index = group[:, None].expand_as(values)
    reduced = values.scatter_reduce(0, index, values, reduction, include_self=False)
    return reduced[group]


def _merge(
    data: Tensor, noise: Tensor | None, group: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    flat, known = data.flatten(0, 1), data.nan_to_num(0.0)
    high = _over_group(flat.nan_to_num(-math.inf), group, "amax").view_as(data)
    low = _over_group(flat.nan_to_num(math.inf), group, "amin").view_as(data)
    spread = known.amax(1, keepdim=True) - known.amin(1, keepdim=True)
    conflict = (high - low > _AGREEMENT * spread).any(-1)
    stays = conflict
    if noise is not None:
        noisy = _over_group(noise.reshape_as(flat).amax(-1, keepdim=True), group, "amax") > 0
        stays, conflict = conflict | noisy.view_as(conflict), conflict & ~noisy.view_as(conflict)
    merged = torch.where(first.view_as(conflict)[..., None] & (high >= low), high, math.nan)
    return torch.where(stays[..., None], data, merged), conflict
