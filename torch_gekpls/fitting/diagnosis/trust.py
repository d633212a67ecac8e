"""How far a model follows the gradients that it was given."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...data.consistency import TOLERATED_FACTOR
from ...state.state import State

LEAST_TRUST = 0.5  # real adjoints that help reach 0.7
CONFIRMED_TRUST = 0.95  # with which a model of the values alone shows gradients to be right
NOISE_DEVIATIONS = 3.0  # which a normal error passes once in 370 times
PROBED_RUNS = 200  # enough to tell a trust to a few per cent


class Slopes(NamedTuple):
    """Derivatives per range, (B, n, d) each, and zero where none was given."""

    given: Tensor
    fitted: Tensor


def compared_slopes(state: State) -> Slopes:
    fit = state.fit
    runs = state.runs.sliced(slice(None, None, -(-state.size.n // PROBED_RUNS)))
    assert runs.dy is not None
    x = fit.inputs(runs.X)
    values = state.mean.values(x)
    slopes = fit.scaling.user_gradients(state.mean.gradients(x))
    input_slopes = fit.input_transform.slopes(runs.X)
    if (level := state.used_coarse) is not None:
        coarse = level.mean(runs.X)
        factor = (fit.coupling.slopes(coarse) * fit.scaling.spread)[..., None]
        slopes = slopes + factor * level.gradient(runs.X) / input_slopes
        values = values + fit.coupling.values(coarse)
    _, warp_slopes = fit.scaling.unwarp(values)
    unit = fit.scaling.slope_unit()
    fitted = slopes * warp_slopes[..., None] * unit
    given = runs.dy / input_slopes * unit
    if runs.gradient_noise is not None:  # a miss within the declared noise is no disagreement
        gains = fit.input_transform.gains
        gains = gains.where(gains != 0, 1.0)
        room = NOISE_DEVIATIONS * runs.gradient_noise.sqrt() * (unit / input_slopes).abs()
        given = given - (given - fitted / gains).clamp(-room, room)
    return Slopes(given.nan_to_num(0.0), fitted.masked_fill(given.isnan(), 0.0))


def gradient_trust(state: State) -> Tensor:
    """(B,), after any gains."""
    if state.runs.dy is None:
        return torch.ones_like(state.fit.calibration)
    given, fitted = compared_slopes(state)
    gains = state.fit.input_transform.gains
    as_given = agreement(given, fitted)
    if_ignored = as_given * (as_given > CONFIRMED_TRUST)
    return agreement(given * gains, fitted).where(gains.any(-1)[:, 0], if_ignored)


def agreement(given: Tensor, fitted: Tensor) -> Tensor:
    """One less the relative distance between two matrices, and at least zero."""
    apart = (given - fitted).norm(dim=(-2, -1))
    size = given.norm(dim=(-2, -1)).maximum(fitted.norm(dim=(-2, -1)))
    # Slopes below this are the round-off of standardised values.
    return (1 - apart / size.clamp_min(1e-8)).clamp_min(0)


def is_off(gains: Tensor, tolerance: float = TOLERATED_FACTOR) -> Tensor:
    return (gains > tolerance) | (gains < 1 / tolerance)
