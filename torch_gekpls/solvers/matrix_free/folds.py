"""Held-out errors where each set of kept runs takes an iteration of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...data.folds import hold_out, shuffled_runs
from ...data.observations import Observations
from ...support.tensors import take_rows
from .accuracy import PRECISE, Accuracy, Probes

_FOLDS = 10  # that hold out all the runs
# A sample is a third of the runs, but no more than this, so that one fold mostly serves.
_FOLDS_FOR_A_SAMPLE, _MOST_SAMPLED_RUNS = 3, 200
_MOST_VARIANCES = 100  # of a sample; they cost far more than errors, and only calibrate
# A fit judges several rivals on a sample. With more runs each would cost as much as the fit.
_MOST_KEPT_RUNS = 500

Solve = Callable[[Observations, Accuracy], Any]  # which gives a `MatrixFreeSolver`


@dataclass(frozen=True)
class Fold:
    """Some runs, as predicted from others."""

    kept: Tensor  # (B, k)
    held: Tensor  # (B, h)
    points: Tensor  # (B, v, d): the first held runs, which get a variance
    errors: Tensor  # (B, h)
    solver: Any

    @cached_property
    def variances(self) -> Tensor:
        return self.solver.variance(self.points)

    def errors_of(self, rival: Observations) -> Tensor:
        """Of other targets at the same sites."""
        probes = _probes(rival, self.held)
        solver = self.solver.retargeted(rival.take(self.kept[:, None]), Accuracy.settling(probes))
        return probes.values - solver.mean.values(probes.points)


class SampleFolds:
    """The folds of a sample of the runs. Each is solved when it is first needed, and then kept."""

    def __init__(self, observations: Observations, seed: int, solve: Solve) -> None:
        self._observations, self._solve = observations, solve
        self._order = shuffled_runs(observations, seed)
        self._solved: list[Fold] = []

    def held_out(self, enough: int, rivals: Sequence[Observations] = ()) -> tuple[Tensor, Tensor]:
        """Its own errors and then the rivals', (1 + R, B, n); and the variances, (B, n)."""
        return _gathered(self._observations, self.holding(enough), rivals)

    def holding(self, enough: int) -> list[Fold]:
        """As many as hold out that many runs."""
        n = self._order.shape[1]
        size = min(-(-n // _FOLDS_FOR_A_SAMPLE), _MOST_SAMPLED_RUNS)
        count = -(-min(n, enough) // size) if n > 1 else 0
        for number in range(len(self._solved), count):
            kept, held = hold_out(self._order, size, number)
            kept = kept[:, :_MOST_KEPT_RUNS]
            self._solved.append(_fold(self._observations, kept, held, self._solve, _MOST_VARIANCES))
        return self._solved[:count]


def every_run_held_out(
    observations: Observations, seed: int, solve: Solve, settles: bool
) -> tuple[Tensor, Tensor]:
    """The errors and the variances, (B, n) each."""
    order = shuffled_runs(observations, seed)
    n = order.shape[1]
    size = -(-n // _FOLDS)
    splits = (hold_out(order, size, number) for number in range(-(-n // size) if n > 1 else 0))
    folds = (_fold(observations, kept, held, solve, size, settles) for kept, held in splits)
    errors, variances = _gathered(observations, folds, ())
    return errors[0], variances


def _fold(
    observations: Observations,
    kept: Tensor,
    held: Tensor,
    solve: Solve,
    most_variances: int,
    settles: bool = True,
) -> Fold:
    probes = _probes(observations, held)
    accuracy = Accuracy.settling(probes) if settles else PRECISE
    solver = solve(observations.take(kept[:, None]), accuracy)
    errors = probes.values - solver.mean.values(probes.points)
    return Fold(kept, held, probes.points[:, :most_variances], errors, solver)


def _probes(observations: Observations, held: Tensor) -> Probes:
    values = observations.values_or_nan().gather(1, held)
    return Probes(take_rows(observations.sites.points, held), values=values)


def _gathered(
    observations: Observations, folds: Iterable[Fold], rivals: Sequence[Observations]
) -> tuple[Tensor, Tensor]:
    """With NaN for the runs that no fold has."""
    variances = torch.full_like(observations.targets[:, 0], torch.nan)
    errors = variances.repeat(1 + len(rivals), 1, 1)
    for fold in folds:
        variances.scatter_(1, fold.held[:, : fold.variances.shape[1]], fold.variances)
        for whole, own in zip(errors, [fold.errors, *map(fold.errors_of, rivals)], strict=True):
            whole.scatter_(1, fold.held, own)
    return errors, variances.masked_fill(errors[0].isnan(), torch.nan)
