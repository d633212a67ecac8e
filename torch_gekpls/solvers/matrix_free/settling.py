"""Ends an iteration once its predictions have stopped changing, long before its residual is small.

The predictions are compared at steps that lie ever further apart, so the change from one look to
the next is about as large as the distance that was left to go.
"""

import torch
from torch import Tensor

from .accuracy import Probes
from .equations import Equations, Solution

_FIRST_LOOK, _SPACING = 8, 1.5  # in steps, and their ratio; a look costs about one step


class Settling:
    """Watches one iteration."""

    def __init__(self, equations: Equations, probes: Probes) -> None:
        self._equations, self._probes = equations, probes
        self.next_look = max(_FIRST_LOOK, round(probes.free_steps / _SPACING))
        self._last = torch.full_like(probes.points[..., 0], torch.inf)

    def look(self, solution: Solution, residual: Tensor) -> Tensor:
        """(B,): whether it has settled since the last look."""
        equations, probes = self._equations, self._probes
        mean = equations.mean(equations.through_values(solution, residual))
        predicted = mean.values(probes.points)
        change = (predicted - self._last).abs().mean(1)
        self._last, self.next_look = predicted, round(self.next_look * _SPACING)
        return change < probes.allowed_change(predicted)
