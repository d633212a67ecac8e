"""Adding runs to a model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..data.runs import Runs, check_runs
from ..solvers.dense import DenseSolver
from ..solvers.matrix_free import MatrixFreeSolver
from ..solvers.process import Solver
from ..support.checks import ArrayLike, as_tensor
from ..support.reporting import warn
from ..support.tensors import plain_tensors
from .state import ModelState


class Growing(ModelState):
    @plain_tensors()
    def condition_on_observations(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike = None,
        *,
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
    ) -> Self:
        """A new model that also has these runs, with the same hyperparameters.

        The arrays are shaped as for the constructor. Its `fit()` starts from those hyperparameters.
        """
        new = self._check_new_runs(X, y, dy, noise, gradient_noise)
        solver, model = self._solver, self._copy_sharing_runs()
        model._resumes = bool(self.fitted) or self._resumes
        model._grow(solver, new)
        return model.eval()

    def get_fantasy_model(self, inputs: ArrayLike, targets: ArrayLike, **options: Any) -> Self:
        """GPyTorch's name for `condition_on_observations`."""
        return self.condition_on_observations(inputs, targets, **options)

    def _grow(self, solver: Solver, new: Runs) -> None:
        old, learned = self._runs, self.likelihood.learned
        self._adopt(old.extend(new))
        # A duplicate can change what an old row holds, or call for noise; then no factor is reused.
        n = old.X.shape[1]
        same = all(
            _equal(before, getattr(self._runs, name)[:, :n])
            for name, before in old.columns().items()
        )
        if same and learned is self.likelihood.learned and self._keeps_solver(solver):
            assert isinstance(solver, DenseSolver | MatrixFreeSolver)
            self._keep_solver(solver.extend(self._observations))

    def _keeps_solver(self, solver: Solver) -> bool:
        """Whether this kind of solver still suits the size of the data."""
        return True

    def _check_new_runs(
        self, X: ArrayLike, y: ArrayLike, dy: ArrayLike, noise: ArrayLike, gradient_noise: ArrayLike
    ) -> Runs:
        old, layout = self._runs, self._runs.layout
        d, device = old.X.shape[-1], old.X.device
        X, y = as_tensor("X", layout.in_input_order("X", X), device), as_tensor("y", y, device)
        if X.shape == (d,) and (d > 1 or y.ndim == 0):  # one run, without its axis
            X, y = X[None], y.reshape(1, -1)
            dy = None if dy is None else as_tensor("dy", dy, device).reshape(1, y.shape[1], -1)
        if dy is not None and old.dy is None:
            warn("dy is ignored: this model was built without gradients")
            dy = gradient_noise = None
        if isinstance(noise, str) or isinstance(gradient_noise, str):
            raise ValueError(
                "noise and gradient_noise of added runs must be None or known variances"
            )
        new = check_runs(X, y, dy, noise=noise, gradient_noise=gradient_noise, device=device)
        given, expected = (
            (runs.layout.trials, runs.X.shape[-1], runs.layout.outputs or 1) for runs in (new, old)
        )
        if given != expected:
            raise ValueError(
                f"X and y have (trials, inputs, outputs) = {given}, but the model has {expected}"
            )
        return replace(new, layout=layout)


def _equal(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)
