"""Direct GEK without its matrix, by conjugate gradients."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.trends import TrendRows
from ..support.tensors import plain_tensors, take_rows
from .conjugate_gradients import TrendProjection, conjugate_gradients
from .folds import fold_indices
from .local_variance import LocalVariance
from .operator import GradientKernelOperator
from .preconditioner import NystromPreconditioner, preconditioner_elements
from .process import BASE_NUGGET, PosteriorMean, Process

# Residuals relative to the targets: where the iteration stops, and the most that is accepted.
PRECISE = (1e-9, 1e-5)
ROUGH = (1e-3, 1e-2)
_FOLDS = 10
# The nugget follows from the size alone, so that round-off cannot choose it. It is the dense
# solver's up to 100 rows, then grows with their square as the preconditioner covers ever less of
# the spectrum, to where smooth functions of 2 to 30 inputs take a few hundred steps.
_ROWS_AT_BASE_NUGGET, _MOST_FIRST_NUGGET = 100, 1e-9
# A failed attempt has cost all its steps, so the next must be safe.
_NUGGET_GROWTH = 1e3


def matrix_free_elements(trials: int, n: int, d: int, terms: int) -> int:
    """The peak size of a solve and of its variances."""
    return trials * (8 * n * n + preconditioner_elements(n, d) + (20 + 4 * terms) * n * (1 + d))


class MatrixFreeSolver:
    """Solves to a checked true `residual`, raising the nugget of a trial that does not converge."""

    def __init__(
        self,
        observations: Observations,
        process: Process,
        tolerances: tuple[float, float] = PRECISE,
        start: Tensor | None = None,
    ) -> None:
        self.observations, self.process = observations, process
        targets, rows = observations.targets[:, None], TrendRows(process.trend, observations.sites)
        weights = torch.zeros_like(targets) if start is None else start[:, None]
        size = observations.sites.mask().sum((1, 2)).double() / _ROWS_AT_BASE_NUGGET
        self.nugget = (BASE_NUGGET * size.square()).clamp(BASE_NUGGET, _MOST_FIRST_NUGGET)
        aim, enough = tolerances
        done, coefficients = (
            torch.zeros_like(self.nugget, dtype=torch.bool),
            targets.new_zeros(len(targets), 1, rows.terms),
        )
        self.residual = torch.zeros_like(self.nugget)
        while True:
            self.operator = GradientKernelOperator.of(observations, process, self.nugget)
            preconditioner = NystromPreconditioner(observations, process, self.operator)
            self._projection = TrendProjection(rows, preconditioner)
            pending = ~done.view(-1, 1, 1, 1)
            found = conjugate_gradients(
                self.operator.product,
                self._projection,
                targets * pending,
                weights * pending,
                aim,
                enough,
            )
            converged = found[2] <= enough
            weights = torch.where(
                pending, torch.where(converged.view(-1, 1, 1, 1), found[0], 0.0), weights
            )
            coefficients = torch.where(done[:, None, None], coefficients, found[1])
            self.residual = torch.where(done, self.residual, found[2])
            done = done | converged
            if done.all():
                break
            self.nugget = torch.where(done, self.nugget, self.nugget * _NUGGET_GROWTH)
            if self.nugget.max() > 1:
                raise ValueError(
                    "the matrix-free solver did not converge with any nugget (relative "
                    f"residual {self.residual.max():.1e}); "
                    "try solver='dense' or gradient_noise='learn'"
                )
        self.mean = PosteriorMean.of(process, observations.sites, weights[:, 0], coefficients[:, 0])

    @cached_property
    @plain_tensors()
    def _local(self) -> LocalVariance:
        return LocalVariance(self.operator, self._projection, self.process)

    def variance(self, x: Tensor) -> Tensor:
        return self._local.variance(x)

    def covariance(self, x: Tensor) -> Tensor:
        return self._local.covariance(x)

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        values = self.observations.targets[:, 0]
        errors, variances = torch.full_like(values, torch.nan), torch.full_like(values, torch.nan)
        if values.shape[1] < 2:
            return errors, variances
        held, kept = fold_indices(self.observations, _FOLDS, seed)
        folds = held.shape[1] if enough is None else min(held.shape[1], -(-enough // held.shape[2]))
        for fold in range(folds):
            rest = MatrixFreeSolver(
                self.observations.take(kept[:, fold, None]),
                self.process,
                PRECISE if enough is None else ROUGH,
            )
            rows = held[:, fold]
            x = take_rows(self.observations.sites.points, rows)
            errors.scatter_(1, rows, values.gather(1, rows) - rest.mean.values(x))
            variances.scatter_(1, rows, rest.variance(x))
        unseen = ~self.observations.sites.mask()[:, 0]
        return errors.masked_fill(unseen, torch.nan), variances.masked_fill(unseen, torch.nan)

    def extend(self, observations: Observations) -> MatrixFreeSolver:
        """Start from the present weights, which nearly solve the larger system."""
        weights = self.mean.expansion.weights
        added = observations.targets.shape[-1] - weights.shape[-1]
        return MatrixFreeSolver(
            observations, self.process, start=torch.nn.functional.pad(weights, (0, added))
        )
