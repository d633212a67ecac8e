"""What a model can tell of its own quality."""

from __future__ import annotations

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..support.checks import integer
from ..support.tensors import EPS, TINY, known_mean
from .posterior import Predictor

_LEVEL, _NORMAL_QUANTILE = 0.95, 1.959964
_LEAST_FOR_CALIBRATION = 5
_IMPORTANCE_POINTS = 2000


class HeldOut(NamedTuple):
    """Each run as predicted without it, shaped like y; NaN for a run that was not held out."""

    mean: Tensor
    variance: Tensor
    error: Tensor  # y - mean


class Validator(Predictor):
    def leave_one_out(self, seed: int = 0) -> HeldOut:
        """Predict each run from the others, with the fitted hyperparameters.

        A run leaves with its derivatives. The dense solver does this in closed form, and the
        matrix-free one in ten folds drawn from `seed`.
        """
        solver = self._solver
        errors, variance = self._unwarped(*solver.held_out(integer("seed", seed, 0, 2**63 - 1)))
        errors, variance = map(self._for_all_runs, (errors, variance))
        errors, variance = (
            errors * self.scaling.spread,
            variance.clamp_min(EPS) * self._variance_unit(solver),
        )
        return HeldOut(*map(self._runs.layout.restore, (self._runs.y - errors, variance, errors)))

    def calibrate(self, seed: int = 0) -> Self:
        """Rescale the variance to match the leave-one-out errors; `calibration` is the factor."""
        solver = self._solver
        errors, variance = solver.held_out(integer("seed", seed, 0, 2**63 - 1))
        noise = solver.process.row_noise(self._observations)[:, 0]
        self._calibrate(*self._unwarped(errors, variance + noise))
        return self

    def importance(self) -> Tensor:
        """Each input's share of the squared gradient, per range, at the training points, (...,
        d).
        """
        X = self._runs.X[:, :: -(-self._runs.X.shape[1] // _IMPORTANCE_POINTS)]
        slopes = self._gradient(self._solver, X)
        energy = (slopes * self.scaling.slope_unit()).square().mean(1)
        return self._per_fit(energy / energy.sum(-1, keepdim=True).clamp_min(TINY))

    def _for_all_runs(self, values: Tensor) -> Tensor:
        """What the solver says of its observed runs, at their places among all runs."""
        return values

    def _unwarped(self, errors: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A solver's held-out errors and variances as those of the standardised values."""
        if self.scaling.warp is None:
            return errors, variance
        targets = self._observations.targets[:, 0]
        predicted, slope = self.scaling.unwarp(targets - errors)
        return self.scaling.unwarp(targets)[0] - predicted, variance * slope.square()

    def _calibrate(self, errors: Tensor, variance: Tensor) -> None:
        ratios = errors.square() / (
            variance.clamp_min(EPS) * self._solver.process.variance[:, None]
        )
        count = ratios.isfinite().sum(1)
        rank = (count * _LEVEL).ceil().long().clamp_min(1) - 1
        tail = ratios.sort().values.gather(1, rank[:, None])
        # The mean is thrown by one wild error and the 95% quantile by chance, so take both.
        usual = known_mean(ratios.minimum(10 * tail), 1)
        factor = (usual * tail[:, 0]).sqrt() / _NORMAL_QUANTILE
        factor = torch.where((count >= _LEAST_FOR_CALIBRATION) & (factor > 0), factor, 1.0)
        self.calibration.copy_(factor.view_as(self.calibration))
