"""Where the likelihood's optimisation starts, and which optimizer takes it from there."""

import torch
from torch import Tensor

from ...state.parameters import Parameters
from ...support.tensors import take_rows
from .minimisers.active import Loss
from .minimisers.bracket import bracketed_search, scan
from .minimisers.quasi_newton import minimise
from .objective import Objective

# Offsets of log θ. Small data can have several modes, and is cheap to scan widely.
_WIDE_GRID = (-7.0, -4.5, -2.5, -0.8, 0.8, 2.5, 4.5)
_NARROW_GRID = (-3.5, -1.5, 0.5)
# One θ of larger data. Its loss falls slowly towards the optimum, and rises steeply beyond it.
_BRACKET = (-2.0, 0.6, 1.8)
# For each observation: the gain for which such data gets no further factorisation.
_LEAST_GAIN = 5e-4
_WIDE_GRID_ROWS = 200
_SCALE_LIMITS = (-16.0, 13.0)
_SCALE_TOLERANCE = 0.03
STEPS = 200
TOLERANCE = 1e-5
# Tighter than a hundredth of a unit of log-likelihood, a small fit takes a fifth more steps for
# the same error. With few observations that is still a long way, so the second is the most.
_WORTHWHILE_GAIN, _MOST_TOLERANCE = 0.01, 1e-4
_RACE_STEPS = 5


def maximise_likelihood(
    objective: Objective, theta: Tensor, steps: int, side_by_side: int, race: bool
) -> Parameters:
    """The best optimum from S values of θ (B, S, h), of which `side_by_side` run as one batch.

    In a `race`, only each trial's leading start goes on after the first few steps.
    """
    starts = Parameters.starting_at(theta).vector()
    first = starts[:, 0]
    direction = _all_theta(first)
    if _has_one_parameter(objective, theta):
        if objective.rows <= _WIDE_GRID_ROWS:
            return _along(objective, first, _WIDE_GRID, _SCALE_LIMITS)
        return _along(objective, first, _BRACKET, _SCALE_LIMITS, _LEAST_GAIN)
    # The starts differ in shape but not in size, so one scan finds the scale for them all.
    offsets, values = scan(objective, first, direction, _grid(objective))
    starts = starts + (offsets.gather(1, values.argmin(1, keepdim=True)) * direction)[:, None]
    optima = [_descend(objective, group, steps, race) for group in starts.split(side_by_side, 1)]
    vectors, values = (torch.cat(parts, 1) for parts in zip(*optima, strict=True))
    return Parameters.of(take_rows(vectors, _leader(values)))


def _tolerance(objective: Objective) -> Tensor:
    return (_WORTHWHILE_GAIN / objective.totals).clamp(TOLERANCE, _MOST_TOLERANCE)


def _leader(values: Tensor) -> Tensor:
    """Starts that reach the same optimum tie within the tolerance, and the earliest wins."""
    return (values + TOLERANCE * torch.arange(values.shape[1], device=values.device)).argmin(1)


def _descend(objective: Objective, starts: Tensor, steps: int, race: bool) -> tuple[Tensor, Tensor]:
    B, S, P = starts.shape
    if S > 1:
        objective = objective.select(torch.arange(B, device=starts.device).repeat_interleave(S))

    def stays(step: int, values: Tensor) -> Tensor | None:
        if not race or S == 1 or step != _RACE_STEPS:
            return None
        leader = _leader(values.view(B, S))[:, None]
        return (leader == torch.arange(S, device=values.device)).flatten()

    flat = starts.flatten(0, 1)
    lower, upper = objective.box(Parameters.of(flat))
    vectors, values = minimise(objective, flat, lower, upper, steps, _tolerance(objective), stays)
    return vectors.view(B, S, P), values.view(B, S)


def refine(objective: Objective, start: Parameters, steps: int) -> Parameters:
    """The optimum near `start`, never worse than it."""
    vector, (lower, upper) = start.vector(), objective.box(start)
    if _has_one_parameter(objective, start.theta):
        return _along(objective, vector.clamp(lower, upper), (-0.5, 0.0, 0.5), (-10.0, 10.0))
    box = lower.minimum(vector), upper.maximum(vector)
    return Parameters.of(minimise(objective, vector, *box, steps, TOLERANCE)[0])


def _along(
    objective: Objective,
    start: Tensor,
    grid: tuple[float, ...],
    limits: tuple[float, float],
    gain: float = 0.0,
) -> Parameters:
    found = bracketed_search(
        objective, start, _all_theta(start), grid, limits, _SCALE_TOLERANCE, gain
    )
    return Parameters.of(found)


def _has_one_parameter(objective: Objective, theta: Tensor) -> bool:
    return theta.shape[-1] == 1 and objective.family.learned is None and objective.concentrated


def _grid(loss: Loss) -> tuple[float, ...]:
    return _WIDE_GRID if loss.rows <= _WIDE_GRID_ROWS else _NARROW_GRID


def _all_theta(vector: Tensor) -> Tensor:
    direction = torch.zeros_like(vector)
    Parameters.of(direction).theta.fill_(1.0)
    return direction
