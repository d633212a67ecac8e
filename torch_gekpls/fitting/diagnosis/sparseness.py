"""Whether the runs can tell a wrong gradient from a function that varies quickly between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...data.neighbours import nearest
from ...data.runs import Runs
from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.tensors import TINY, take_rows
from .. import LEAST_RUNS
from .skill import over_a_constant
from .trust import NOISE_DEVIATIONS, PROBED_RUNS, Slopes

# Held-out errors, over a constant's. Below the first, no quick part of any size is left. Above the
# second, the values show no slopes that the gradients could be held against.
_RESOLVED_ERROR, SKILLED_ERROR = 0.2, 0.8
_STANDARD_ERRORS = 2.0
# Of the ranges. Few functions turn within the first; within the second, round-off decides.
_CLOSE, _COINCIDENT = 5e-3, 1e-7
_TOLERATED_MISMATCH = 0.3  # of the change between close runs; real adjoints miss by 0.1


def typical_error(state: State, residuals: HeldOutResiduals) -> Tensor:
    """(B,), over a constant's. A spike among the values would make any other error look small."""
    y, errors = state.runs.y, residuals.errors * state.fit.scaling.spread
    usual = (y - y.nanquantile(0.5, 1, keepdim=True)).abs().nanquantile(0.75, 1)
    in_the_bulk = (errors.abs().nanquantile(0.75, 1) / usual).nan_to_num(0.0, 0.0)
    return over_a_constant(state, residuals).maximum(in_the_bulk)


def is_resolved(state: State, held_out_error: Tensor) -> Tensor:
    """A handful of runs may predict each other by chance (Franke1, n=6)."""
    return (held_out_error < _RESOLVED_ERROR) & (state.size.n >= 2 * LEAST_RUNS)


def miss_the_trend(slopes: Slopes, held_out_error: Tensor) -> Tensor:
    """(B,): true gradients, however quick, follow on average the slopes that the values show.

    They do so at least by the share of the variance that those explain, and wrong ones by none.
    """
    products = (slopes.given * slopes.fitted).sum(-1)  # (B, n)
    squares = slopes.fitted.square().sum(-1)
    total = squares.sum(1).clamp_min(TINY)
    share = products.sum(1) / total
    standard_error = (products - share[:, None] * squares).norm(dim=1) / total
    explained = 1 - held_out_error.square()
    falls_short = share + _STANDARD_ERRORS * standard_error < explained / 2
    return falls_short & (held_out_error < SKILLED_ERROR)


class CloseRuns(NamedTuple):
    """Whether y changes between close runs as dy says, (B,) each. With none, neither holds."""

    agree: Tensor
    disagree: Tensor


def close_runs(state: State) -> CloseRuns:
    """Of the last runs, among which one that was made for this purpose will be."""
    runs, last = state.runs, state.runs.sliced(slice(-PROBED_RUNS, None))
    points = state.fit.inputs(runs.X)
    neighbours = nearest(points[:, -PROBED_RUNS:], points, 2)[1][..., -1]
    near = runs.take(neighbours)
    assert near.dy is not None and last.dy is not None
    gaps = (take_rows(points, neighbours) - points[:, -PROBED_RUNS:]).abs().amax(-1)
    rises, moves = near.y - last.y, near.X - last.X
    claimed = ((near.dy + last.dy) * moves).where(moves != 0, 0.0).sum(-1) / 2

    counts = (gaps < _CLOSE) & (gaps > _COINCIDENT) & (rises + claimed).isfinite()
    counts &= ~_is_within_noise(rises - claimed, moves, near, last)
    rises, claimed = ((x / gaps).where(counts, 0.0) for x in (rises, claimed))
    size = rises.norm(dim=1).maximum(claimed.norm(dim=1))
    disagree = (rises - claimed).norm(dim=1) > _TOLERATED_MISMATCH * size
    return CloseRuns(counts.any(1) & ~disagree, disagree)


def _is_within_noise(misses: Tensor, moves: Tensor, *ends: Runs) -> Tensor:
    """(B, r): such a pair of runs tells neither way."""
    variance = torch.zeros_like(misses)
    for runs in ends:
        if runs.noise is not None:
            variance = variance + runs.noise
        if runs.gradient_noise is not None:
            variance = variance + (runs.gradient_noise * (moves / 2).square()).sum(-1)
    return misses.abs() < NOISE_DEVIATIONS * variance.sqrt()
