"""What the models that keep every derivative share: a solver and a likelihood chosen by size."""

from __future__ import annotations

from dataclasses import replace

from ..fitting.blocks import block_objective, choose_blocks, without_trend
from ..fitting.composite import best_of, metric_shapes, mixed_optimum, per_input, refined, shifted
from ..fitting.objective import MOST_VARIANCE, Objective
from ..kernels.trends import term_count
from ..solvers.choice import exact_solver
from ..solvers.dense import DenseSolver, dense_elements
from ..solvers.matrix_free import MatrixFreeSolver, matrix_free_elements
from ..solvers.process import Process, Solver
from ..support.memory import require_memory
from .weighting import PerInput

# Beyond this many rows, a gradient of the exact likelihood takes about a second.
_EXACT_LIKELIHOOD_ROWS = 3200
# Iteration cannot resolve the nearly singular matrices that go with a larger process variance.
_MOST_ITERATED_VARIANCE = 1e3
_BLOCK_STEPS = 25


class FullGradient(PerInput):
    @property
    def solver(self) -> str:
        if self._settings.solver != "auto":
            return self._settings.solver
        return exact_solver(self._runs.X.shape[1], self._slots(), self._memory_limit_gb)

    @property
    def _most_variance(self) -> float:
        return _MOST_ITERATED_VARIANCE if self.solver == "matrix-free" else MOST_VARIANCE

    @property
    def _has_exact_likelihood(self) -> bool:
        return self._runs.X.shape[1] * self._slots() <= _EXACT_LIKELIHOOD_ROWS

    def _solve(self, process: Process) -> Solver:
        if self.solver == "dense":
            return DenseSolver.solve(self._observations, process)
        return MatrixFreeSolver(self._observations, process)

    def _keeps_solver(self, solver: Solver) -> bool:
        return isinstance(solver, DenseSolver) == (self.solver == "dense")

    def _require_memory(self) -> None:
        B, n, d = self._runs.X.shape
        if self.solver == "dense":
            self._require_dense_memory(dense_elements(B, n, self._slots()))
            return
        terms = term_count(self._most_trend_level(), d)
        require_memory(
            matrix_free_elements(B, n, d, terms),
            self._memory_limit_gb,
            f"the matrix-free solver on {B * n:,} runs",
            "gk.fit, which turns to inducing points",
        )

    def _objective(self, seed: int) -> Objective:
        if self._has_exact_likelihood:
            return replace(super()._objective(seed), most_variance=self._most_variance)
        return self._block_objective(seed, shapes=False)

    def _block_objective(self, seed: int, shapes: bool) -> Objective:
        observations, family = self._observations, self._family()
        if shapes:
            family = replace(
                family,
                mixing=metric_shapes(observations, without_trend(observations, family.trend)),
            )
        objective = block_objective(observations, family, choose_blocks(observations, seed))
        return replace(objective, most_variance=self._most_variance)

    def _fit(self, seed: int, restarts: int, steps: int) -> None:
        if self._has_exact_likelihood:
            super()._fit(seed, restarts, steps)
            return
        objective, steps = self._block_objective(seed, shapes=True), min(steps, _BLOCK_STEPS)
        objective, vector = per_input(objective, mixed_optimum(objective, steps))
        self._settle(
            objective, refined(objective, vector, steps, self.likelihood.learned.view(-1, 3)).vector
        )

    def _resume(self, seed: int, steps: int) -> None:
        if self._has_exact_likelihood:
            super()._resume(seed, steps)
            return
        objective, learned = self._objective(seed), self.likelihood.learned.view(-1, 3)
        start = best_of(objective, [shifted(self._vector(), scale) for scale in (0.0, -0.5, 0.5)])[
            0
        ]
        self._settle(objective, refined(objective, start, min(steps, _BLOCK_STEPS), learned).vector)

    def _facts(self) -> dict[str, object]:
        return {"solver": self.solver} | super()._facts()
