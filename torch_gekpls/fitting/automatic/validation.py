"""Predicts some runs from all the others, which is what later steps and the error bars go by."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ...solvers.matrix_free.accuracy import resolution_of
from ...state.calibration import HeldOutResiduals
from ...state.fit import Fit
from ...state.state import State

MARGIN = 0.1  # by which the logarithm of the held-out squared error must fall: 5% of the error
STANDARD_ERRORS = 1.5  # and by this many of its own, so that chance seldom decides
_HELD_OUT_RUNS = 32  # the least that calibrate
_HELD_OUT_ROWS = 1200  # the most that are quick


@dataclass(frozen=True)
class Validated:
    """A solved model, with its errors on held-out runs."""

    state: State
    residuals: HeldOutResiduals  # as large as they would be without the next
    optimism: Tensor  # as in `Candidate`


def is_better(own: HeldOutResiduals, other: HeldOutResiduals, margin: float = MARGIN) -> bool:
    """Whether a solved model's errors are clearly less than another's, on the same runs.

    It goes by the logarithm of the ratio of their squares, with the delta method's error.
    """
    both = (own.errors + other.errors).isfinite()
    ours = (own.errors.square() + 1e-26).where(both, 0.0)  # less is round-off
    theirs = (other.errors.square() + 1e-26).where(both, 0.0)
    our_sum = ours.sum(1, keepdim=True)
    their_sum = theirs.sum(1, keepdim=True)
    gain = (their_sum / our_sum).log()[:, 0]
    standard_error = (ours / our_sum - theirs / their_sum).norm(dim=1)
    return bool(gain > margin + STANDARD_ERRORS * standard_error)


def held_out_count(state: State) -> int:
    return max(_HELD_OUT_RUNS, _HELD_OUT_ROWS // state.size.slots)


def validated(state: State, optimism: Tensor, seed: int) -> Validated:
    errors, variance = state.held_out_with([], seed, held_out_count(state))
    residuals = state.residuals(errors[0], variance)
    return Validated(
        state.with_fit(resolving(state, errors[0])), residuals.inflated(optimism), optimism
    )


def resolving(state: State, errors: Tensor) -> Fit:
    """Its fit, whose iteration stops once its changes are small beside these errors (B, r)."""
    if not state.backend.iterates(state.summary):
        return state.fit
    return replace(state.fit, resolution=resolution_of(errors))
