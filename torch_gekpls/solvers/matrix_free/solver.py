"""Direct GEK without its matrix, by conjugate gradients."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from ...data.folds import hold_out, shuffled_runs
from ...data.observations import Observations
from ...kernels.trend_rows import TrendRows
from ...support.memory import require_memory
from ...support.tensors import plain_tensors, take_rows
from ..process import BASE_NUGGET, PosteriorMean, Process
from ..protocols import Backend, Job, Size, Summary, System
from .conjugate_gradients import conjugate_gradients
from .operator import GradientKernelOperator
from .preconditioner import MOST_RANK, NystromPreconditioner, preconditioner_elements
from .projection import TrendProjection
from .variance_bound import VarianceBound

# Residuals relative to the targets: where the iteration stops, and the most that is accepted.
PRECISE = (1e-9, 1e-5)
ROUGH = (1e-3, 1e-2)
# A rough solve has few steps to save, and this preconditioner takes a tenth of the time to make.
_ROUGH_RANK = 700
# Folds for all the runs, and for a sample of them, which each solve should serve well.
_FOLDS, _FOLDS_FOR_A_SAMPLE, _USUAL_SAMPLE = 10, 5, 100
# A fit judges up to seven rivals on a sample. With more rows each would cost as much as the fit.
_MOST_SAMPLE_ROWS = 60_000
# The nugget follows from the size alone, so that round-off cannot choose it. It is the dense
# solver's up to 100 rows, then grows with their square as the preconditioner covers ever less of
# the spectrum, to where smooth functions of 2 to 30 inputs take a few hundred steps.
_ROWS_AT_BASE_NUGGET, _MOST_FIRST_NUGGET = 100, 1e-9  # saved files depend on this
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
        self.observations, self.process, self._tolerances = observations, process, tolerances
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
        errors, variance = held_out_folds([self.observations], self.process, seed, enough)
        return errors[0], variance

    def retargeted(self, observations: Observations) -> "MatrixFreeSolver":
        """For other targets at the same sites, with the preconditioner that is at hand."""
        solver, targets = copy(self), observations.targets[:, None]
        weights, coefficients, solver.residual = conjugate_gradients(
            self.operator.product, self._projection, targets, 0 * targets, *self._tolerances
        )
        if (solver.residual > self._tolerances[1]).any():
            return MatrixFreeSolver(observations, self.process, self._tolerances)
        solver.observations, sites = observations, observations.sites
        solver.mean = PosteriorMean.of(self.process, sites, weights[:, 0], coefficients[:, 0])
        return solver


def held_out_folds(
    sets: Sequence[Observations], process: Process, seed: int, enough: int | None
) -> tuple[Tensor, Tensor]:
    """`held_out` of S sets of targets at the same sites, (S, B, n), with no solve of all runs."""
    points, order = sets[0].sites.points, shuffled_runs(sets[0], seed)
    errors = points.new_full((len(sets), *order.shape), torch.nan)
    variances, n, tolerances = errors[0].clone(), order.shape[1], PRECISE
    size, rank = -(-n // _FOLDS), MOST_RANK
    if enough is not None:
        size, tolerances = min(-(-n // _FOLDS_FOR_A_SAMPLE), max(enough, _USUAL_SAMPLE)), ROUGH
        rank = _ROUGH_RANK
    for fold in range(-(-min(n, enough or n) // size) if n > 1 else 0):
        kept, rows = hold_out(order, size, fold)
        if enough is not None:
            kept = kept[:, : _MOST_SAMPLE_ROWS // sets[0].sites.slots]
        first, *others = (one.take(kept[:, None]) for one in sets)
        rest, x = (
            MatrixFreeSolver(first, process, tolerances, most_rank=rank),
            take_rows(points, rows),
        )
        variances.scatter_(1, rows, rest.variance(x))
        for one, solver, own in zip(
            sets, [rest, *map(rest.retargeted, others)], errors, strict=True
        ):
            own.scatter_(1, rows, one.values_or_nan().gather(1, rows) - solver.mean.values(x))
    return errors, variances.masked_fill(errors[0].isnan(), torch.nan)


class MatrixFree(Backend):
    name = "matrix-free"
    needs_gradients = True
    # Iteration cannot resolve the nearly singular matrices that go with a larger process variance.
    most_variance = 1e3

    def suits(self, size: Size, limit_gb: float) -> bool:
        return size.n <= _MOST_RUNS and size.d >= _LEAST_INPUTS

    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None:
        vectors = 25 * size.rows + 10 * size.terms**2
        each = 7 * size.n**2 + preconditioner_elements(size.n, size.d) + vectors
        name = f"{job.name} with the matrix-free solver on {size.trials * size.n:,} runs"
        require_memory(size.trials * each + size.besides, limit_gb, name, job.instead)

    def solve(self, system: System, summary: Summary) -> MatrixFreeSolver:
        return MatrixFreeSolver(system.observations, system.process, nugget=summary.get("nugget"))

    def iterates(self, summary: Summary) -> bool:
        return True

    def retarget(self, solver: MatrixFreeSolver, observations: Observations) -> MatrixFreeSolver:
        return solver.retargeted(observations)

    def extend(self, solver: MatrixFreeSolver, observations: Observations) -> MatrixFreeSolver:
        """Start from the present weights, which nearly solve the larger system."""
        weights = solver.mean.expansion.weights
        added = observations.targets.shape[-1] - weights.shape[-1]
        start = torch.nn.functional.pad(weights, (0, added))
        return MatrixFreeSolver(observations, solver.process, start=start)
