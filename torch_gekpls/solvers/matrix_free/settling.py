"""Ends an iteration once its predictions have stopped changing, long before its residual is small.

The predictions are compared at steps that lie ever further apart, so the change from one look to
the next is about as large as the distance that was left to go.

They are those of the iterates' mean, weighted by the inverse of their residuals' energy. That mean
has the least residual of all (it is MINRES's iterate), and so does not swing as they do.
"""

import torch
from torch import Tensor

from .accuracy import Probes
from .equations import Equations, Solution

_FIRST_LOOK, _SPACING = 8, 1.5  # in steps, and their ratio; a look costs about one step
# Steps times n²d, at which twice the change is allowed: the next look is then ten seconds away.
_DEAR_WORK = 5e10
_LEAST_ENERGY = 1e-200  # so that a solved trial has a weight


class Settling:
    """Watches one iteration."""

    def __init__(self, equations: Equations, probes: Probes) -> None:
        self._equations, self._probes = equations, probes
        self.next_look = max(_FIRST_LOOK, round(probes.free_steps / _SPACING))
        self._last = torch.full_like(probes.points[..., 0], torch.inf)
        self._total: Tensor | float = 0.0
        self._means: list[Tensor] = []

    def take(self, solution: Solution, residual: Tensor, energy: Tensor, counts: Tensor) -> None:
        """An iterate. `energy` and `counts` are (B, 1, 1, 1)."""
        weight = counts / energy.clamp_min(_LEAST_ENERGY)
        self._total = self._total + weight
        if not self._means:
            self._means = [part.clone() for part in (*solution, residual)]
        share = weight / self._total
        shares = share, share[..., 0], share
        for mean, part, own in zip(self._means, (*solution, residual), shares, strict=True):
            mean.lerp_(part, own)

    def solution(self) -> Solution:
        weights, coefficients, _ = self._means
        return Solution(weights, coefficients)

    def look(self) -> Tensor:
        """(B,): whether it has settled since the last look."""
        equations, probes = self._equations, self._probes
        mean = equations.mean(equations.through_values(self.solution(), self._means[2]))
        predicted = mean.values(probes.points)
        change = (predicted - self._last).abs().mean(1)
        _, n, d = equations.operator.points.shape
        impatience = 1 + self.next_look * n * n * d / _DEAR_WORK
        self._last, self.next_look = predicted, round(self.next_look * _SPACING)
        return change < impatience * probes.allowed_change(predicted)
