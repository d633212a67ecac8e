"""Predictions in the user's units, from a frozen state."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.queries import Queries
from ..data.warping import Warp
from ..fitting.calibration import unwarped
from ..fitting.state import State
from ..solvers.process import ON_VALUES
from ..support.memory import require_memory
from ..support.tensors import EPS, TINY, in_chunks
from .distributions import ExactNormal

# Above the round-off of a posterior covariance, so that it stays positive definite.
_VARIANCE_FLOOR = 1e-14
_IMPORTANCE_POINTS = 2000


class HeldOut(NamedTuple):
    """Each run as predicted without it, shaped like y; NaN for a run that was not held out."""

    mean: Tensor
    variance: Tensor
    error: Tensor  # y - mean


class Posterior:
    """Points X are (B, q, d), and results are differentiable in them."""

    def __init__(self, state: State) -> None:
        self._state, self._scaling = state, state.fit.scaling

    def mean(self, X: Tensor) -> Tensor:
        return self._scaling.user_values(self._over(X, self._state.solver.mean.values))

    def gradient(self, X: Tensor) -> Tensor:
        mean = self._state.solver.mean
        gradient = self._over(X, lambda x: self._scaling.user_gradients(mean.gradients(x)))
        slope = self._warp_slope(X)
        return gradient if slope is None else gradient * slope[..., None]

    def variance(self, X: Tensor) -> Tensor:
        variance = _floored(self._over(X, self._state.solver.variance)) * self._variance_unit()
        slope = self._warp_slope(X)
        return variance if slope is None else variance * slope.square()

    def covariance(self, sets: Tensor) -> Tensor:
        """(B, G, q, d) to (B, G, q, q)."""
        (B, G, q, _), solver = sets.shape, self._state.solver
        require_memory(
            B * G * q * (4 * q + 2 * solver.mean.expansion.sites.rows) if q > 1 else 0,
            self._state.memory_limit_gb,
            f"the joint covariance of {q:,} points",
            "predict_variance, or fewer points at a time",
        )
        covariance = solver.covariance(self._scaling.inputs(sets.flatten(1, 2)).view(sets.shape))
        diagonal = _floored(covariance.diagonal(0, -2, -1))
        covariance = covariance.diagonal_scatter(diagonal, 0, -2, -1)
        if (slope := self._warp_slope(sets.flatten(1, 2))) is not None:
            covariance = covariance * slope.view(B, G, q, 1) * slope.view(B, G, 1, q)
        return covariance * self._variance_unit()[..., None, None]

    def noise(self) -> Tensor:
        """The variance of the noise on a new value: the learned plus the mean known one, (B,)."""
        process, known = self._state.solver.process, self._state.runs.noise
        noise = torch.zeros_like(process.variance) if known is None else known.mean(1)
        if process.noise is None:
            return noise
        learned = process.noise[:, ON_VALUES] * process.variance
        return noise + learned * self._scaling.spread[:, 0].square()

    def normal(self, queries: Queries) -> ExactNormal:
        """The joint posterior, with any outputs as the last batch dimension."""
        sets = queries.points
        X, sizes = sets.flatten(1, 2), sets.shape[1:3]
        normal = ExactNormal.deferred(
            queries.as_batch(self.mean(X).unflatten(1, sizes)),
            lambda: queries.as_batch(self.variance(X).unflatten(1, sizes)),
            lambda: queries.as_batch(self.covariance(sets)),
        )
        noise = self.noise()[:, None, None].expand(-1, sizes[0], 1)
        normal.observation_noise = queries.as_batch(noise)
        return normal

    def held_out(self, seed: int) -> HeldOut:
        state, y = self._state, self._state.runs.y
        errors, variance = torch.full_like(y, torch.nan), torch.full_like(y, torch.nan)
        rows = state.observed_runs
        errors[:, rows], variance[:, rows] = unwarped(state, *state.solver.held_out(seed))
        errors, variance = errors * self._scaling.spread, variance.clamp_min(EPS)
        results = y - errors, variance * self._variance_unit(), errors
        return HeldOut(*map(state.runs.layout.restore, results))

    def importance(self) -> Tensor:
        X = self._state.runs.X
        slopes = self.gradient(X[:, :: -(-X.shape[1] // _IMPORTANCE_POINTS)])
        energy = (slopes * self._scaling.slope_unit()).square().mean(1)
        return energy / energy.sum(-1, keepdim=True).clamp_min(TINY)

    def length_scales(self) -> Tensor:
        precision, scaling = self._state.fit.process().precision[:, None], self._scaling
        if scaling.rotation is not None:
            precision = precision @ scaling.rotation.square().mT
        return (scaling.width * precision.rsqrt())[:, 0]

    def _over(self, X: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a function of scaled points in chunks, so that no scaled copy of X is held."""
        cost = len(X) * X.shape[-1]
        return in_chunks(lambda part: function(self._scaling.inputs(part)), X, cost, least=256)

    def _warp_slope(self, X: Tensor) -> Tensor | None:
        """A warped posterior is taken back to the values by its tangent at the mean, (B, q)."""
        if self._scaling.warp is None or not Warp(self._scaling.warp).bends.any():
            return None
        return self._scaling.unwarp(self._over(X, self._state.solver.mean.values))[1]

    def _variance_unit(self) -> Tensor:
        """What a solver's variance of one is in the user's units, (B, 1)."""
        variance = self._state.solver.process.variance * self._state.fit.calibration
        return variance[:, None] * self._scaling.spread.square()


def _floored(variance: Tensor) -> Tensor:
    return variance.clamp_min(0) + _VARIANCE_FLOOR
