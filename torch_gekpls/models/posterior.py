"""Predictions in the user's units."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..checks import ArrayLike
from ..memory import require_memory
from ..queries import Queries
from ..solvers.dense import dense_elements
from ..solvers.process import Solver, prior_correlation
from ..tensors import EPS, in_chunks
from .distributions import ExactNormal, IndependentOutputs
from .state import ModelState


class Predictor(ModelState):
    """The predicting half of a model. Results are differentiable in the query."""

    def predict(self, Xq: ArrayLike) -> Tensor:
        """The mean at `Xq` (..., q, d), as (..., q), or (..., q, k) with k outputs."""
        queries = self._queries(Xq)
        return queries.restore(self._mean(self._solver, queries.points.flatten(1, 2)))

    def predict_variance(self, Xq: ArrayLike) -> Tensor:
        """The kriging variance, with the trend's share and without noise; shaped like `predict`."""
        queries = self._queries(Xq)
        return queries.restore(self._variance(self._solver, queries.points.flatten(1, 2)))

    def predict_gradient(self, Xq: ArrayLike) -> Tensor:
        """The gradient of the mean, (..., q, d), or (..., q, k, d) with k outputs."""
        queries, mean, scaling = self._queries(Xq), self._solver.mean, self.scaling
        X = queries.points.flatten(1, 2)
        return queries.restore(self._over(X, lambda x: scaling.user_gradients(mean.gradients(x))))

    def __call__(self, Xq: ArrayLike, **_: Any) -> MultivariateNormal:
        """The joint posterior of the values at `Xq`; in training mode, the prior of `train_inputs`."""
        if isinstance(Xq, Tensor) and "rows" in self._derived:
            rows = self._training_rows.inputs
            if Xq is rows or (
                Xq.shape == rows.shape
                and Xq.device == rows.device
                and torch.equal(Xq.double(), rows)
            ):
                if self.training:
                    return self.forward(Xq)
                if rows.shape[-1] != self._runs.X.shape[-1]:
                    raise ValueError(
                        "the model is in eval mode; call model.train() before training on train_inputs"
                    )
        queries = self._queries(Xq)
        normal = (
            self._prior_values(queries)
            if gpytorch.settings.prior_mode.on()
            else self._posterior(queries)
        )
        return normal if self._runs.layout.outputs is None else IndependentOutputs.of(normal)

    def forward(self, rows: Tensor) -> MultivariateNormal:
        """The prior of the training rows, differentiable in every parameter."""
        B, n, _ = self._runs.X.shape
        self._require_dense_memory(5 * dense_elements(B, n, self._slots()))
        process = self._family().process(self._vector())
        trend = self.mean_module(process.trend.basis(self._observations.sites))
        return self._training_rows.prior(process, trend)

    def _queries(self, Xq: ArrayLike) -> Queries:
        return Queries(Xq, self._runs.layout, self._runs.X.shape[-1], self._runs.X.device)

    def _over(self, X: Tensor, function: Any) -> Tensor:
        """Apply a function of scaled points in chunks, so that no scaled copy of X is held."""
        return in_chunks(
            lambda part: function(self.scaling.inputs(part)), X, len(X) * X.shape[-1], least=256
        )

    def _mean(self, solver: Solver, X: Tensor) -> Tensor:
        return torch.addcmul(
            self.scaling.shift, self._over(X, solver.mean.values), self.scaling.spread
        )

    def _variance_unit(self, solver: Solver) -> Tensor:
        """What a solver's variance of one is in the user's units, (B, 1)."""
        return (solver.process.variance * self.calibration.flatten())[
            :, None
        ] * self.scaling.spread.square()

    def _variance(self, solver: Solver, X: Tensor) -> Tensor:
        return self._over(X, solver.variance).clamp_min(EPS) * self._variance_unit(solver)

    def _covariance(self, solver: Solver, sets: Tensor) -> Tensor:
        B, G, q, _ = sets.shape
        require_memory(
            B * G * q * (4 * q + 2 * solver.mean.expansion.sites.rows) if q > 1 else 0,
            self._memory_limit_gb,
            f"the joint covariance of {q:,} points",
            "predict_variance, or fewer points at a time",
        )
        covariance = solver.covariance(self.scaling.inputs(sets.flatten(1, 2)).view(sets.shape))
        floored = covariance.diagonal(0, -2, -1).clamp_min(EPS)
        return (
            covariance.diagonal_scatter(floored, 0, -2, -1)
            * self._variance_unit(solver)[..., None, None]
        )

    def _value_noise(self) -> Tensor:
        """The variance of the noise on a new value: the learned plus the mean known one, (B,)."""
        process, known = self._solver.process, self._runs.noise
        noise = torch.zeros_like(process.variance) if known is None else known.mean(1)
        if process.noise is None:
            return noise
        return noise + process.noise[:, 0] * process.variance * self.scaling.spread[:, 0].square()

    def _posterior(self, queries: Queries) -> ExactNormal:
        """The posterior with any outputs as the last batch dimension."""
        solver, sets = self._solver, queries.points
        X, sizes = sets.flatten(1, 2), sets.shape[1:3]
        normal = ExactNormal.deferred(
            queries.as_batch(self._mean(solver, X).unflatten(1, sizes)),
            lambda: queries.as_batch(self._variance(solver, X).unflatten(1, sizes)),
            lambda: queries.as_batch(self._covariance(solver, sets)),
        )
        normal.observation_noise = queries.as_batch(
            self._value_noise()[:, None, None].expand(-1, sizes[0], 1)
        )
        return normal

    def _prior_values(self, queries: Queries) -> ExactNormal:
        process, sets, scaling = (
            self._family().process(self._vector()),
            queries.points,
            self.scaling,
        )
        x = scaling.inputs(sets.flatten(1, 2))
        mean = scaling.shift + scaling.spread * self.mean_module(process.trend.values(x))
        unit = (process.variance[:, None] * scaling.spread.square())[..., None, None]
        covariance = prior_correlation(process, x.view(sets.shape)) * unit
        return ExactNormal(
            queries.as_batch(mean.view(sets.shape[:3])), queries.as_batch(covariance)
        )
