"""Rescales the variance to the errors on held-out runs."""

import torch
from torch import Tensor

from ..support.tensors import EPS, known_mean
from .state import State

_LEVEL, _NORMAL_QUANTILE = 0.95, 1.959964
_LEAST_FOR_CALIBRATION = 5


def unwarped(state: State, errors: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """A solver's held-out errors and variances as those of the standardised values."""
    scaling = state.fit.scaling
    if scaling.warp is None:
        return errors, variance
    targets = state.observations.targets[:, 0]
    predicted, slope = scaling.unwarp(targets - errors)
    return scaling.unwarp(targets)[0] - predicted, variance * slope.square()


def calibrated(state: State, errors: Tensor, variance: Tensor) -> State:
    """`variance` is what was predicted for `errors`, over the process variance."""
    unit = state.fit.parameters.variance.exp()[:, None]
    ratios = errors.square() / (variance.clamp_min(EPS) * unit)
    count = ratios.isfinite().sum(1)
    rank = (count * _LEVEL).ceil().long().clamp_min(1) - 1
    tail = ratios.sort().values.gather(1, rank[:, None])
    # The mean is thrown by one wild error and the 95% quantile by chance, so take both.
    usual = known_mean(ratios.minimum(10 * tail), 1)
    factor = (usual * tail[:, 0]).sqrt() / _NORMAL_QUANTILE
    usable = (count >= _LEAST_FOR_CALIBRATION) & (factor > 0)
    return state.changed(calibration=torch.where(usable, factor, 1.0))
