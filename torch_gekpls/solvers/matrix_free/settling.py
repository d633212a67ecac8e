"""Ends an iteration once its predictions have stopped changing, long before its residual is small.

The predictions are compared at steps that lie ever further apart, so the change from one look to
the next is about as large as the distance that was left to go.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...support.tensors import known_mean, permutation
from .equations import Equations, Solution

_RESOLVED_SHARE = 0.15  # of a model's error; an independent one as large adds 1% to it
_PROBES = 64  # enough to tell a mean change to a tenth
_RUNS_IN_A_PROBE = 4  # whose mixture lies about as far from the runs as a new run does
_FIRST_LOOK, _SPACING = 8, 1.5  # in steps, and their ratio; a look costs about one step
# Steps times n²d, and steps. So many take under a second, and mostly end at the exact solution.
_FREE_WORK, _MOST_FREE_STEPS = 2e8, 200


@dataclass(frozen=True)
class Probes:
    """Where predictions are watched, and by how much they may still change."""

    points: Tensor  # (B, q, d)
    resolution: Tensor | None = None  # (B,), of the mean absolute change
    values: Tensor | None = None  # (B, q), NaN if unknown; or else a share of the error at these
    free_steps: int = 0  # before which nothing settles

    @staticmethod
    def among(runs: Tensor, resolution: Tensor) -> Probes:
        """At points with the mean and the covariance of the runs (B, n, d)."""
        _, n, d = runs.shape
        rows = permutation(max(n, _PROBES * _RUNS_IN_A_PROBE), 0, runs.device)
        rows = rows[: _PROBES * _RUNS_IN_A_PROBE].view(_PROBES, _RUNS_IN_A_PROBE) % n
        centre = runs.mean(1, keepdim=True)
        points = centre + (runs[:, rows] - centre[:, None]).sum(2) / _RUNS_IN_A_PROBE**0.5
        free_steps = min(_MOST_FREE_STEPS, int(_FREE_WORK / (n * n * d)))
        return Probes(points, resolution, free_steps=free_steps)

    def allowed_change(self, predicted: Tensor) -> Tensor:
        if self.resolution is not None:
            return self.resolution
        assert self.values is not None
        return resolution_of(self.values - predicted)


def resolution_of(errors: Tensor) -> Tensor:
    """(B,): the change that is negligible beside these held-out errors (B, r)."""
    return _RESOLVED_SHARE * known_mean(errors.abs(), 1)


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
