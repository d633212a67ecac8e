"""A bracketed search along one direction, for all trials at once and without gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .active import ActiveTrials, Loss, values_at

_GOLDEN = 0.382
_MOST_STEPS = 30
# A parabola is trusted only when its three points lie this close, and rise this little.
_LOCAL_SPAN, _SECOND_RISE, _THIRD_RISE = 1.5, 0.04, 0.3
_FLAT = 1e-9


def scan(
    loss: Loss, start: Tensor, direction: Tensor, grid: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The offsets `grid` and the loss at each, (B, len(grid)) both."""
    offsets = start.new_tensor(grid)
    values = values_at(loss, start[:, None] + offsets[:, None] * direction[:, None])
    return offsets.expand_as(values), values


def bracketed_search(
    loss: Loss,
    start: Tensor,
    direction: Tensor,
    grid: Sequence[float],
    limits: tuple[float, float],
    tolerance: float,
    least_gain: float = 0.0,
) -> Tensor:
    """Minimise `loss(start + t direction)` over t within `limits`, from a `grid` of three or more.

    Each step goes to the vertex of the parabola through the three best points, if that lies
    between the best point's neighbours, and otherwise takes a golden-section or an outward step.
    Where a parabola promises under `least_gain`, the best point itself is the answer.
    """
    offsets, values = scan(loss, start, direction, grid)
    active = ActiveTrials(loss)
    running = torch.ones_like(values[:, 0], dtype=torch.bool)
    answer = offsets[:, 0]
    for _ in range(_MOST_STEPS):
        lowest, index = values.topk(3, largest=False)
        best = offsets.gather(1, index[:, :1])
        away = offsets - best
        below = torch.where(away < 0, away, -torch.inf).amax(1)
        above = torch.where(away > 0, away, torch.inf).amin(1)
        near = away.gather(1, index[:, 1:])
        rise = lowest - lowest[:, :1]
        slopes = rise[:, 1:] / near
        curvature = (slopes.diff() / near.diff())[:, 0]
        vertex = (near[:, 0] - slopes[:, 0] / curvature) / 2
        reach = 1.5 * torch.minimum(-below, above).clamp_min(0.5)
        usable = (curvature > 0) & (vertex > 0.9 * below) & (vertex < 0.9 * above)
        wider = torch.where(above > -below, above, below)
        fallback = torch.where(wider.isinf(), wider.sign() * reach, _GOLDEN * wider)
        usable &= wider.isfinite() | (vertex.abs() < reach)
        settled = usable & (vertex.abs() < tolerance)
        # A vertex on the best point, from distant points, is checked by a short step aside.
        aside = fallback.clamp(-_LOCAL_SPAN / 5, _LOCAL_SPAN / 5)
        move = torch.where(settled, aside, torch.where(usable, vertex, fallback))
        best = best[:, 0]
        trial = (best + move).clamp(*limits)
        answer = torch.where(running, torch.where(settled, best + vertex, best), answer)
        gentle = (rise[:, 1] < _SECOND_RISE) & (rise[:, 2] < _THIRD_RISE)
        local = gentle & (near.abs().amax(1) < _LOCAL_SPAN)
        enough = usable & local & (curvature * vertex.square() < least_gain)
        answer = torch.where(running & enough, best, answer)
        converged = enough | (settled & local)
        stuck = (trial == best) | (above - below < 2 * tolerance) | (rise[:, 2] < _FLAT)
        running = running & ~(converged | stuck)
        if not active.keep(running):
            break
        trial = torch.where(running, trial, answer)
        offsets = torch.cat([offsets, trial[:, None]], 1)
        values = torch.cat([values, active.value(start + trial[:, None] * direction)[:, None]], 1)
    return start + answer[:, None] * direction
