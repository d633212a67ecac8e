"""Where the likelihood's optimisation starts, and which optimizer takes it from there."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..support.tensors import take_rows
from .objective import MOST_VARIANCE, NOISE, THETA, VARIANCE, Objective
from .optimisers.active import Loss
from .optimisers.bracket import bracketed_search, scan
from .optimisers.quasi_newton import minimise

_THETA_RANGE = (math.log(1e-9), math.log(1e6))
_NOISE_RANGE = (math.log(1e-15), math.log(1e4))
_VARIANCE_RANGE = (math.log(1e-12), math.log(MOST_VARIANCE))
START_NOISE = 1e-3
# Offsets of log θ. Small data can have several modes, and is cheap to scan widely.
_WIDE_GRID = (-7.0, -4.5, -2.5, -0.8, 0.8, 2.5, 4.5)
_NARROW_GRID = (-3.5, -1.5, 0.5)
_WIDE_GRID_ROWS = 200
_SCALE_LIMITS = (-16.0, 13.0)
_SCALE_TOLERANCE = 0.03
STEPS = 200
TOLERANCE = 1e-5
_RACE_STEPS = 5


def start_vector(theta: Tensor) -> Tensor:
    """A full vector for θ (..., h), with a little noise and unit variance."""
    rest = theta.new_tensor([math.log(START_NOISE)] * 3 + [0.0]).expand(*theta.shape[:-1], 4)
    return torch.cat([theta.log(), rest], -1)


def search_box(objective: Objective, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds on the vector, which pin the entries that the objective does not use."""
    lower, upper = vector.clone(), vector.clone()
    learned = objective.family.learned
    for bound, theta, noise, variance in zip(
        (lower, upper), _THETA_RANGE, _NOISE_RANGE, _VARIANCE_RANGE, strict=True
    ):
        bound[:, THETA] = theta
        if learned is not None:
            bound[:, NOISE].masked_fill_(learned[:: objective.blocks], noise)
        if not objective.concentrated:
            bound[:, VARIANCE] = variance
    return lower, upper


def maximise_likelihood(
    objective: Objective, starts: Tensor, steps: int, side_by_side: int, race: bool
) -> Tensor:
    """The best optimum (B, P) from S starts (B, S, P), of which `side_by_side` run as one batch.

    In a `race`, only each trial's leading start goes on after the first few steps.
    """
    first = starts[:, 0]
    direction = _all_theta(first)
    if _has_one_parameter(objective, starts.shape[-1]):
        return bracketed_search(
            objective, first, direction, _grid(objective), _SCALE_LIMITS, _SCALE_TOLERANCE
        )
    # The starts differ in shape but not in size, so one scan finds the scale for them all.
    offsets, values = scan(objective, first, direction, _grid(objective))
    starts = starts + (offsets.gather(1, values.argmin(1, keepdim=True)) * direction)[:, None]
    optima = [_descend(objective, group, steps, race) for group in starts.split(side_by_side, 1)]
    vectors, values = (torch.cat(parts, 1) for parts in zip(*optima, strict=True))
    return take_rows(vectors, _leader(values))


def _leader(values: Tensor) -> Tensor:
    """Starts that reach the same optimum tie within the tolerance; the earliest wins,
    repeatably.
    """
    return (values + TOLERANCE * torch.arange(values.shape[1], device=values.device)).argmin(1)


def _descend(objective: Objective, starts: Tensor, steps: int, race: bool) -> tuple[Tensor, Tensor]:
    B, S, P = starts.shape
    if S > 1:
        objective = objective.select(torch.arange(B, device=starts.device).repeat_interleave(S))

    def stays(step: int, values: Tensor) -> Tensor | None:
        if not race or S == 1 or step != _RACE_STEPS:
            return None
        return (
            _leader(values.view(B, S))[:, None] == torch.arange(S, device=values.device)
        ).flatten()

    flat = starts.flatten(0, 1)
    vectors, values = minimise(
        objective, flat, *search_box(objective, flat), steps, TOLERANCE, stays
    )
    return vectors.view(B, S, P), values.view(B, S)


def refine(objective: Objective, start: Tensor, steps: int = STEPS) -> Tensor:
    """The optimum near `start`, never worse than it."""
    if _has_one_parameter(objective, start.shape[1]):
        centre = start.clone()
        centre[:, THETA].clamp_(*_THETA_RANGE)
        return bracketed_search(
            objective, centre, _all_theta(start), (-0.5, 0.0, 0.5), (-10.0, 10.0), _SCALE_TOLERANCE
        )
    lower, upper = search_box(objective, start)
    return minimise(
        objective, start, torch.minimum(lower, start), torch.maximum(upper, start), steps, TOLERANCE
    )[0]


def _has_one_parameter(objective: Objective, length: int) -> bool:
    return length == 5 and objective.family.learned is None and objective.concentrated


def _grid(loss: Loss) -> tuple[float, ...]:
    return _WIDE_GRID if loss.rows <= _WIDE_GRID_ROWS else _NARROW_GRID


def _all_theta(vector: Tensor) -> Tensor:
    direction = torch.zeros_like(vector)
    direction[:, THETA] = 1.0
    return direction
