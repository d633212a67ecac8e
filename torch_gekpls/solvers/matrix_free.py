"""Direct GEK without its matrix, by conjugate gradients."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..data.folds import hold_out, shuffled_runs
from ..data.observations import Observations
from ..kernels.trend_rows import TrendRows
from ..support.memory import require_memory
from ..support.tensors import plain_tensors, take_rows
from .conjugate_gradients import conjugate_gradients
from .operator import GradientKernelOperator
from .preconditioner import MOST_RANK, NystromPreconditioner, preconditioner_elements
from .process import BASE_NUGGET, PosteriorMean, Process
from .projection import TrendProjection
from .protocols import Backend, Size, Summary, System
from .variance_bound import VarianceBound

# Residuals relative to the targets: where the iteration stops, and the most that is accepted.
PRECISE = (1e-9, 1e-5)
ROUGH = (1e-3, 1e-2)
# Folds for all the runs, and for a sample of them, which each solve should serve well.
_FOLDS, _FOLDS_FOR_A_SAMPLE, _MOST_IN_A_SAMPLE = 10, 5, 100
# The nugget follows from the size alone, so that round-off cannot choose it. It is the dense
# solver's up to 100 rows, then grows with their square as the preconditioner covers ever less of
# the spectrum, to where smooth functions of 2 to 30 inputs take a few hundred steps.
_ROWS_AT_BASE_NUGGET, _MOST_FIRST_NUGGET = 100, 1e-9
# A failed attempt has cost all its steps, so the next must be safe.
_NUGGET_GROWTH = 1e3
# With more runs or fewer inputs than these, patches are far quicker.
_MOST_RUNS, _LEAST_INPUTS = 2000, 11


class MatrixFreeSolver:
    """Solves to a checked true `residual`, raising the nugget of a trial that does not converge."""

    def __init__(
        self,
        observations: Observations,
        process: Process,
        tolerances: tuple[float, float] = PRECISE,
        start: Tensor | None = None,
        most_rank: int = MOST_RANK,
        nugget: Tensor | None = None,
    ) -> None:
        self.observations, self.process = observations, process
        targets, rows = (
            observations.targets[:, None],
            TrendRows.of(process.trend, observations.sites),
        )
        weights = torch.zeros_like(targets) if start is None else start[:, None]
        size = observations.sites.mask().sum((1, 2)).double() / _ROWS_AT_BASE_NUGGET
        usual = (BASE_NUGGET * size.square()).clamp(BASE_NUGGET, _MOST_FIRST_NUGGET)
        self.nugget = usual if nugget is None else nugget
        while True:  # a trial that has converged starts the next round at its solution
            self.operator = GradientKernelOperator.of(observations, process, self.nugget)
            preconditioner = NystromPreconditioner(observations, process, self.operator, most_rank)
            self._projection = TrendProjection(rows, preconditioner)
            weights, coefficients, self.residual = conjugate_gradients(
                self.operator.product, self._projection, targets, weights, *tolerances
            )
            if (converged := self.residual <= tolerances[1]).all():
                break
            weights = torch.where(converged.view(-1, 1, 1, 1), weights, 0.0)
            self.nugget = torch.where(converged, self.nugget, self.nugget * _NUGGET_GROWTH)
            if self.nugget.max() > 1:
                raise ValueError(
                    "the matrix-free solver did not converge with any nugget (relative residual "
                    f"{self.residual.max():.1e}); try solver='dense' or gradient_noise='learn'"
                )
        self.mean = PosteriorMean.of(process, observations.sites, weights[:, 0], coefficients[:, 0])

    @cached_property
    @plain_tensors()
    def _bound(self) -> VarianceBound:
        return VarianceBound(self.operator, self._projection, self.process)

    def variance(self, x: Tensor) -> Tensor:
        return self._bound.variance(x)

    def covariance(self, x: Tensor) -> Tensor:
        return self._bound.covariance(x)

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        errors, variance = self.held_out_of([self.observations], seed, enough)
        return errors[0], variance

    def held_out_of(
        self, sets: Sequence[Observations], seed: int, enough: int | None
    ) -> tuple[Tensor, Tensor]:
        points, order = self.observations.sites.points, shuffled_runs(self.observations, seed)
        errors = points.new_full((len(sets), *order.shape), torch.nan)
        variances, n, is_sample = errors[0].clone(), order.shape[1], enough is not None
        for fold in range(-(-min(n, enough or n) // _fold_size(n, is_sample)) if n > 1 else 0):
            for one, own in zip(sets, errors, strict=True):
                missed, rows, rest = fold_errors(one, self.process, order, fold, is_sample)
                own.scatter_(1, rows, missed)
            variances.scatter_(1, rows, rest.variance(take_rows(points, rows)))
        return errors, variances.masked_fill(errors[0].isnan(), torch.nan)


def fold_errors(
    observations: Observations,
    process: Process,
    order: Tensor,
    fold: int = 0,
    is_sample: bool = True,
) -> tuple[Tensor, Tensor, MatrixFreeSolver]:
    """The errors at one fold of the runs in `order`, its rows, and the solver of the others."""
    kept, rows = hold_out(order, _fold_size(order.shape[1], is_sample), fold)
    rest = MatrixFreeSolver(
        observations.take(kept[:, None]), process, ROUGH if is_sample else PRECISE
    )
    predicted = rest.mean.values(take_rows(observations.sites.points, rows))
    return observations.values_or_nan().gather(1, rows) - predicted, rows, rest


def _fold_size(n: int, is_sample: bool) -> int:
    return min(-(-n // _FOLDS_FOR_A_SAMPLE), _MOST_IN_A_SAMPLE) if is_sample else -(-n // _FOLDS)


class MatrixFree(Backend):
    name = "matrix-free"
    needs_gradients = True
    # Iteration cannot resolve the nearly singular matrices that go with a larger process variance.
    most_variance = 1e3

    def suits(self, size: Size, limit_gb: float) -> bool:
        return size.n <= _MOST_RUNS and size.d >= _LEAST_INPUTS

    def require_memory(self, size: Size, limit_gb: float, model: str) -> None:
        vectors = 25 * size.rows + 10 * size.terms**2
        require_memory(
            size.trials * (7 * size.n**2 + preconditioner_elements(size.n, size.d) + vectors),
            limit_gb,
            f"the matrix-free solver on {size.trials * size.n:,} runs",
            "gk.fit, which turns to patches",
        )

    def solve(self, system: System, summary: Summary) -> MatrixFreeSolver:
        return MatrixFreeSolver(system.observations, system.process, nugget=summary.get("nugget"))

    def iterates(self, summary: Summary) -> bool:
        return True

    def extend(self, solver: MatrixFreeSolver, observations: Observations) -> MatrixFreeSolver:
        """Start from the present weights, which nearly solve the larger system."""
        weights = solver.mean.expansion.weights
        added = observations.targets.shape[-1] - weights.shape[-1]
        start = torch.nn.functional.pad(weights, (0, added))
        return MatrixFreeSolver(observations, solver.process, start=start)
