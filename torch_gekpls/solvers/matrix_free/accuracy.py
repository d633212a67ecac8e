"""When an iteration may stop: by its residual, or by its predictions at some probes."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ...support.tensors import known_mean, permutation
from .preconditioner import MOST_RANK

_RESOLVED_SHARE = 0.1  # of a model's error; at 0.15 a slow iteration stopped with a fifth more
_PROBES = 64  # enough to tell a mean change to a tenth
_RUNS_IN_A_PROBE = 4  # whose mixture lies about as far from the runs as a new run does
# Steps times n²d, and steps. So many take under a second, and mostly end at the exact solution.
_FREE_WORK, _MOST_FREE_STEPS = 2e8, 200
# An iteration that may settle has few steps to save, and this takes a tenth of the time to make.
_SETTLING_RANK = 700  # saved files depend on this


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


@dataclass(frozen=True)
class Accuracy:
    """When an iteration may stop. Residuals are relative to the targets."""

    aim: float = 1e-9
    enough: float = 1e-5  # if the rest would be slow
    rank: int = MOST_RANK  # of the preconditioner, which repays its time only over many steps
    probes: Probes | None = None  # or else when the predictions at these have settled

    @staticmethod
    def settling(probes: Probes) -> Accuracy:
        return Accuracy(rank=_SETTLING_RANK, probes=probes)


PRECISE = Accuracy()
