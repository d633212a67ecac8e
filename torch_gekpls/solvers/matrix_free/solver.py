"""Direct GEK without its matrix, by conjugate gradients."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.observations import Observations
from ...support.tensors import plain_tensors
from ..process import BASE_NUGGET, Process
from .accuracy import PRECISE, Accuracy
from .conjugate_gradients import conjugate_gradients
from .equations import Equations, Solution
from .folds import SampleFolds, Solve, every_run_held_out
from .variance_bound import VarianceBound

# Relative to what the added runs surprise a model by.
_FOR_ADDED_RUNS = Accuracy(1e-6, 1e-3)
# The nugget follows from the size alone, so that round-off cannot choose it. It is the dense
# solver's up to 100 rows, then grows with their square as the preconditioner covers ever less of
# the spectrum, to where smooth functions of 2 to 30 inputs take a few hundred steps.
_ROWS_AT_BASE_NUGGET, _MOST_FIRST_NUGGET = 100, 1e-9  # saved files depend on this
# A failed attempt has cost all its steps, so the next must be safe.
_NUGGET_GROWTH = 1e3


class MatrixFreeSolver:
    """The equations of some observations, and their solution to some accuracy."""

    def __init__(
        self,
        observations: Observations,
        equations: Equations,
        solution: Solution,
        accuracy: Accuracy,
    ) -> None:
        self.observations, self.solution = observations, solution
        self.process, self.nugget = equations.process, equations.nugget
        self._equations, self._accuracy = equations, accuracy
        self.mean = equations.mean(solution)

    @staticmethod
    def solve(
        observations: Observations,
        process: Process,
        accuracy: Accuracy = PRECISE,
        start: Tensor | None = None,
        nugget: Tensor | None = None,
    ) -> MatrixFreeSolver:
        """It raises the nugget of a trial that does not converge."""
        targets = observations.targets[:, None]
        weights = torch.zeros_like(targets) if start is None else start
        nugget = _usual_nugget(observations) if nugget is None else nugget
        while True:  # a trial that has converged starts the next round at its solution
            equations = Equations(observations, process, nugget, accuracy)
            found = conjugate_gradients(equations, targets, weights, accuracy)
            if found.succeeded.all():
                return MatrixFreeSolver(observations, equations, found.solution, accuracy)
            goes_on = found.succeeded & (accuracy.probes is None)  # a settled one has left Fᵀ α = 0
            weights = torch.where(goes_on.view(-1, 1, 1, 1), found.solution.weights, 0.0)
            nugget = torch.where(found.succeeded, nugget, nugget * _NUGGET_GROWTH)
            if nugget.max() > 1:
                raise ValueError(
                    "the matrix-free solver did not converge with any nugget (relative residual "
                    f"{found.residual.max():.1e}); try solver='dense' or gradient_noise='learn'"
                )

    @property
    def residual(self) -> Tensor:
        """(B,), relative to the targets."""
        targets = self.observations.targets[:, None]
        residual = self._equations.residual(targets, self.solution)
        return residual.flatten(1).norm(dim=1) / targets.flatten(1).norm(dim=1)

    @cached_property
    @plain_tensors()
    def _bound(self) -> VarianceBound:
        return VarianceBound(self._equations.operator, self._equations.projection, self.process)

    def variance(self, x: Tensor) -> Tensor:
        return self._bound.variance(x)

    def covariance(self, x: Tensor) -> Tensor:
        return self._bound.covariance(x)

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        solve = solving(self.process)
        if enough is None:
            settles = self._accuracy.probes is not None
            return every_run_held_out(self.observations, seed, solve, settles)
        errors, variances = SampleFolds(self.observations, seed, solve).held_out(enough)
        return errors[0].masked_fill(variances.isnan(), torch.nan), variances

    def retargeted(self, observations: Observations, accuracy: Accuracy) -> MatrixFreeSolver:
        """For other targets at the same sites, with the preconditioner that is at hand."""
        targets = observations.targets[:, None]
        found = conjugate_gradients(self._equations, targets, 0 * targets, accuracy)
        if not found.succeeded.all():
            return MatrixFreeSolver.solve(observations, self.process, accuracy)
        return MatrixFreeSolver(observations, self._equations, found.solution, accuracy)

    def extended(self, observations: Observations) -> MatrixFreeSolver:
        """For its runs and then more, from the present weights, which nearly serve."""
        old = self.observations.targets.shape[-1]
        weights = pad(self.solution.weights, (0, observations.targets.shape[-1] - old))
        if self._accuracy.probes is None:
            return MatrixFreeSolver.solve(observations, self.process, self._accuracy, weights)

        # What a settled solution has left at the old runs stays, or it would hide the new ones.
        present = Solution(weights, self.solution.coefficients)
        equations = Equations(observations, self.process, self.nugget, self._accuracy)
        surprises = equations.residual(observations.targets[:, None], present)
        surprises[..., :old] = 0
        found = conjugate_gradients(equations, surprises, 0 * surprises, _FOR_ADDED_RUNS)
        if not found.succeeded.all():
            return MatrixFreeSolver.solve(observations, self.process, self._accuracy)
        change = equations.through_values(
            found.solution, equations.residual(surprises, found.solution)
        )
        whole = Solution(weights + change.weights, present.coefficients + change.coefficients)
        return MatrixFreeSolver(observations, equations, whole, self._accuracy)


def solving(process: Process) -> Solve:
    return lambda observations, accuracy: MatrixFreeSolver.solve(observations, process, accuracy)


def _usual_nugget(observations: Observations) -> Tensor:
    size = observations.sites.mask().sum((1, 2)).double() / _ROWS_AT_BASE_NUGGET
    return (BASE_NUGGET * size.square()).clamp(BASE_NUGGET, _MOST_FIRST_NUGGET)
