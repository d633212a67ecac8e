"""Predictions in the user's units."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..data.queries import Queries
from ..data.warping import Warp
from ..solvers.dense import dense_elements
from ..solvers.process import Solver, prior_correlation
from ..support.checks import ArrayLike
from ..support.memory import require_memory
from ..support.tensors import in_chunks
from .distributions import ExactNormal, IndependentOutputs
from .state import ModelState

# Above the round-off of a posterior covariance, so that it stays positive definite.
_VARIANCE_FLOOR = 1e-14


def _floored(variance: Tensor) -> Tensor:
    return variance.clamp_min(0) + _VARIANCE_FLOOR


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
        queries = self._queries(Xq)
        return queries.restore(self._gradient(self._solver, queries.points.flatten(1, 2)))

    def __call__(self, Xq: ArrayLike, **_: Any) -> MultivariateNormal:
        """The joint posterior of the values at `Xq`; in training mode, the prior of
        `train_inputs`.
        """
        if self._is_training_rows(Xq):
            return self.forward(Xq)
        queries = self._queries(Xq)
        normal = (
            self._prior_values(queries)
            if gpytorch.settings.prior_mode.on()
            else self._posterior(queries)
        )
        return normal if self._runs.layout.outputs is None else IndependentOutputs.of(normal)

    def forward(self, rows: Tensor) -> MultivariateNormal:
        """The prior of the training rows, differentiable in every parameter."""
        if self.solver == "inducing":
            raise ValueError("an inducing-point model has no exact likelihood; train it with fit()")
        B, n, _ = self._runs.X.shape
        self._require_dense_memory(5 * dense_elements(B, n, self._slots()))
        process = self._family().process(self._vector())
        trend = self.mean_module(process.trend.basis(self._observations.sites))
        return self._training_rows.prior(process, trend)

    def _is_training_rows(self, Xq: ArrayLike) -> bool:
        """Whether this is a call for the training prior. In eval mode, X itself is a query."""
        if not isinstance(Xq, Tensor) or Xq.ndim < 2 or Xq.device != self._runs.X.device:
            return False
        has_kinds = Xq.shape[-1] == self._runs.X.shape[-1] + 1
        if not (has_kinds or (self.training and self._observations.sites.slots == 1)):
            return False
        rows = self._training_rows.inputs
        same = Xq is rows or (Xq.shape == rows.shape and torch.equal(Xq.double(), rows))
        if same and not self.training:
            raise ValueError("the model is in eval mode; call model.train() before training it")
        return same

    def _queries(self, Xq: ArrayLike) -> Queries:
        return Queries(Xq, self._runs.layout, self._runs.X.shape[-1], self._runs.X.device)

    def _over(self, X: Tensor, function: Any) -> Tensor:
        """Apply a function of scaled points in chunks, so that no scaled copy of X is held."""
        return in_chunks(
            lambda part: function(self.scaling.inputs(part)), X, len(X) * X.shape[-1], least=256
        )

    def _mean(self, solver: Solver, X: Tensor) -> Tensor:
        return self.scaling.user_values(self._over(X, solver.mean.values))

    def _warp_slope(self, solver: Solver, X: Tensor) -> Tensor | None:
        """A warped posterior is taken back to the values by its tangent at the mean, (B, q)."""
        warp = self.scaling.warp
        if warp is None or not Warp(warp).bends.any():
            return None
        return self.scaling.unwarp(self._over(X, solver.mean.values))[1]

    def _gradient(self, solver: Solver, X: Tensor) -> Tensor:
        gradient = self._over(X, lambda x: self.scaling.user_gradients(solver.mean.gradients(x)))
        slope = self._warp_slope(solver, X)
        return gradient if slope is None else gradient * slope[..., None]

    def _variance_unit(self, solver: Solver) -> Tensor:
        """What a solver's variance of one is in the user's units, (B, 1)."""
        return (solver.process.variance * self.calibration.flatten())[
            :, None
        ] * self.scaling.spread.square()

    def _variance(self, solver: Solver, X: Tensor) -> Tensor:
        variance = _floored(self._over(X, solver.variance)) * self._variance_unit(solver)
        slope = self._warp_slope(solver, X)
        return variance if slope is None else variance * slope.square()

    def _covariance(self, solver: Solver, sets: Tensor) -> Tensor:
        B, G, q, _ = sets.shape
        require_memory(
            B * G * q * (4 * q + 2 * solver.mean.expansion.sites.rows) if q > 1 else 0,
            self._memory_limit_gb,
            f"the joint covariance of {q:,} points",
            "predict_variance, or fewer points at a time",
        )
        covariance = solver.covariance(self.scaling.inputs(sets.flatten(1, 2)).view(sets.shape))
        covariance = covariance.diagonal_scatter(
            _floored(covariance.diagonal(0, -2, -1)), 0, -2, -1
        )
        if (slope := self._warp_slope(solver, sets.flatten(1, 2))) is not None:
            covariance = covariance * slope.view(B, G, q, 1) * slope.view(B, G, 1, q)
        return covariance * self._variance_unit(solver)[..., None, None]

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
