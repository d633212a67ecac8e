"""Predictions in the user's units, from a frozen state."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.queries import Queries
from ..solvers.process import ON_VALUES, VARIANCE_FLOOR
from ..state.calibration import HeldOutResiduals
from ..state.coupling import CoarseModel
from ..state.extrapolation import levelled
from ..state.fit import Fit
from ..state.state import State
from ..support.memory import require_memory
from ..support.tensors import not_negative
from .distributions import ExactNormal


class HeldOut(NamedTuple):
    """Each run as predicted without it, shaped like y; NaN for a run that was not held out."""

    mean: Tensor
    variance: Tensor
    error: Tensor  # y - mean


class Posterior:
    """Points X are (B, q, d), and results are differentiable in them."""

    def __init__(self, state: State) -> None:
        self._state, self._scaling, self._transform = (
            state,
            state.fit.scaling,
            state.fit.input_transform,
        )
        self._coupling, self._coarse = state.fit.coupling, state.used_coarse
        self._warped, self._extent = state.warped_mean, state.extent

    def mean(self, X: Tensor) -> Tensor:
        return self._values(self._warped(X))

    def gradient(self, X: Tensor) -> Tensor:
        mean = self._state.mean
        gradient = self._state.over(X, lambda x: self._scaling.user_gradients(mean.gradients(x)))
        if self._transform.bends:
            gradient = gradient * self._transform.slopes(X)
        if self._coarse is not None:
            factor = self._coarse_slope(X) * self._scaling.spread
            gradient = gradient + factor[..., None] * self._coarse.gradient(X)
        if not self._scaling.bends:
            return gradient
        warped = self._warped(X)
        slope = self._scaling.unwarp(warped)[1]
        if self._knee is not None:
            slope = slope * levelled(self._scaling.user_values(warped), self._knee)[1]
        return gradient * slope[..., None]

    def variance(self, X: Tensor) -> Tensor:
        variance = (
            _floored(self._state.over(X, self._state.solver.variance)) * self._variance_unit()
        )
        if self._coarse is not None:
            on_coarse = self._coarse_slope(X) * self._scaling.spread
            variance = variance + on_coarse.square() * self._unresolved().variance(X)
        factor, added = self._to_values(X)
        variance = variance if factor is None else variance * factor.square()
        return variance if added is None else variance + added.square()

    def covariance(self, sets: Tensor) -> Tensor:
        """(B, G, q, d) to (B, G, q, q)."""
        (B, G, q, _), solver = sets.shape, self._state.solver
        require_memory(
            B * G * q * (4 * q + 2 * solver.mean.expansion.sites.rows) if q > 1 else 0,
            self._state.memory_limit_gb,
            f"the joint covariance of {q:,} points",
            "predict_variance, or fewer points at a time",
        )
        covariance = solver.covariance(self._state.fit.inputs(sets.flatten(1, 2)).view(sets.shape))
        diagonal = _floored(covariance.diagonal(0, -2, -1))
        covariance = covariance.diagonal_scatter(diagonal, 0, -2, -1)
        covariance = covariance * self._variance_unit()[..., None, None]

        def times(matrix: Tensor | float, factors: Tensor) -> Tensor:
            return matrix * factors.view(B, G, q, 1) * factors.view(B, G, 1, q)

        if self._coarse is not None:
            factors = self._coarse_slope(sets.flatten(1, 2)) * self._scaling.spread
            covariance = covariance + times(self._unresolved().covariance(sets), factors)
        factor, added = self._to_values(sets.flatten(1, 2))
        covariance = covariance if factor is None else times(covariance, factor)
        return covariance if added is None else covariance + times(1.0, added)

    def variance_unit(self, X: Tensor) -> Tensor:
        """What a solver's variance of one comes to at each point, (B, q)."""
        unit, (factor, _) = self._variance_unit().expand(X.shape[:2]), self._to_values(X)
        return unit if factor is None else unit * factor.square()

    def noisy_variance(self, X: Tensor) -> Tensor:
        return self.variance(X) + self.noise_at(X)

    def noise_at(self, X: Tensor) -> Tensor:
        """The variance of the noise on a new value, (B, q). It is constant beneath the warp."""
        if not self._scaling.bends:
            return self._noise(torch.ones_like(X[..., 0]))
        return self._noise(self._scaling.unwarp(self._warped(X))[1].square())

    def noise(self) -> Tensor:
        """Its mean over the runs, (B,)."""
        return self._noise(self._stretch())[:, 0]

    def with_noise(self, noise: Tensor) -> Fit:
        """The fit whose `noise()` is this."""
        fit, known = self._state.fit, self._state.runs.noise
        learned = noise if known is None else noise - known.mean(1)
        if not (learned.isfinite() & (learned >= 0)).all():
            least = "zero" if known is None else "the known noise"
            raise ValueError(f"noise must be a finite variance, and at least {least}")
        unit = fit.parameters.variance.exp() * (fit.scaling.spread.square() * self._stretch())[:, 0]
        logs, flags = fit.parameters.noise.clone(), fit.learned.clone()
        flags[:, ON_VALUES] = learned > 0
        logs[:, ON_VALUES] = (learned / unit).log().where(learned > 0, logs[:, ON_VALUES])
        fit = replace(fit, learned=flags, parameters=replace(fit.parameters, noise=logs))
        return replace(fit, noise_calibration=torch.ones_like(learned))

    def _stretch(self) -> Tensor:
        slope = self._scaling.unwarp(self._scaling.values(self._state.runs.y))[1]
        return slope.square().nanmean(1, keepdim=True)

    def _noise(self, stretch: Tensor) -> Tensor:
        """The learned noise times `stretch`, plus the mean of any known one."""
        fit, known = self._state.fit, self._state.runs.noise
        learned = (self._state.solver.process.value_noise() * fit.noise_calibration)[:, None]
        learned = learned * fit.scaling.spread.square() * stretch
        return learned if known is None else learned + known.mean(1, keepdim=True)

    def normal(self, queries: Queries) -> ExactNormal:
        """The joint posterior, with any outputs as the last batch dimension."""
        sets = queries.points.clone()  # the caller may reuse its tensor before the rest is read
        X, sizes = sets.flatten(1, 2), sets.shape[1:3]
        warped = self._warped(X)
        normal = ExactNormal.deferred(
            queries.as_batch(self._values(warped).unflatten(1, sizes)),
            lambda: queries.as_batch(self.variance(X).unflatten(1, sizes)),
            lambda: queries.as_batch(self.covariance(sets)),
        )
        noise = self._noise(self._scaling.unwarp(warped)[1].square())
        normal.observation_noise = queries.as_batch(noise.unflatten(1, sizes))
        return normal

    def held_out(self, misses: HeldOutResiduals, noise: bool) -> HeldOut:
        state, y, spread = self._state, self._state.runs.y, self._scaling.spread
        errors, variance = torch.full_like(y, torch.nan), torch.full_like(y, torch.nan)
        fit, rows = state.fit, state.observed_runs
        added = misses.noise * fit.noise_calibration[:, None] * noise
        errors[:, rows] = misses.errors * spread
        variance[:, rows] = (misses.latent * fit.calibration[:, None] + added) * spread.square()
        results = y - errors, variance, errors
        return HeldOut(*map(state.runs.layout.restore, results))

    def length_scales(self) -> Tensor:
        relative, scaling = self._state.fit.relative_length_scales()[:, None], self._scaling
        # An input that is read by its logarithm has this length at the middle of its range.
        stretch = self._transform.slopes(self._transform.user_inputs(scaling.centre))
        return (scaling.width * relative / stretch).abs()[:, 0]

    def _values(self, warped: Tensor) -> Tensor:
        values = self._scaling.user_values(warped)
        return values if self._knee is None else levelled(values, self._knee)[0]

    @property
    def _knee(self) -> Tensor | None:
        return None if self._extent is None else self._extent.knee

    def _to_values(self, X: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The factor on a deviation beneath the warp, and a deviation to add; (B, q) each.

        A warped posterior is taken back to the values by its tangent at the mean. Beyond the runs
        that is in doubt, and so is what levelling off has held back.
        """
        warped = self._warped(X) if self._scaling.bends else None
        factor = None if warped is None else self._scaling.unwarp(warped)[1]
        if self._extent is not None:
            stretch = self._extent.stretch(X, warped).sqrt()
            factor = stretch if factor is None else factor * stretch
        if warped is None or self._knee is None:
            return factor, None
        return factor, (self._values(warped) - self._scaling.user_values(warped)) / 2

    def _coarse_slope(self, X: Tensor) -> Tensor:
        """Of the scaled values in the coarse ones, (B, q)."""
        assert self._coarse is not None
        return self._coupling.slopes(self._coarse.mean(X))

    def _unresolved(self) -> CoarseModel:
        """The coarse model without its error at the fine runs, which those make up for."""
        assert self._coarse is not None
        return self._state.observed("unresolved", partial(self._coarse.knowing, self._state.runs))

    def _variance_unit(self) -> Tensor:
        """What a solver's variance of one is in the user's units, (B, 1)."""
        variance = self._state.solver.process.variance * self._state.fit.calibration
        return variance[:, None] * self._scaling.spread.square()


def _floored(variance: Tensor) -> Tensor:
    return not_negative(variance) + VARIANCE_FLOOR
