"""Predicts some runs from all the others, which is what later steps and the error bars go by."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ...data.warping import Warp
from ...solvers.process import ON_SLOPES
from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.trials import Trials, where_trials
from ..likelihood.blocks import ONE_BLOCK_ROWS
from ..likelihood.priors import RUNS_PER_AXIS

LEAST_WORTH = 0.95  # of the held-out error, below which a network or a milder warp must bring it
_HELD_OUT_RUNS = 32  # the least that calibrate
_HELD_OUT_ROWS = 1200  # the most that are quick
_WARP_SHARES = (0.9, 0.8, 0.65)  # of the bend that suits blocks (peak, d=8)


@dataclass(frozen=True)
class Validated:
    """A solved model, with its errors on held-out runs."""

    state: State
    residuals: HeldOutResiduals  # as large as they would be without the next
    optimism: Tensor  # as in `Candidate`

    def with_trials(self, trials: Trials, own: Validated) -> Validated:
        """With these trials' `own` model in place of this one."""
        return Validated(
            self.state.with_trials(trials, own.state),
            trials.put(own.residuals, self.residuals),
            trials.put(own.optimism, self.optimism),
        )

    def preferring(self, rival: Validated, trials: Tensor) -> Validated:
        """With the rival in these trials (B,)."""
        if trials.all():
            return rival
        if not trials.any():
            return self
        return Validated(
            self.state.with_fit(where_trials(trials, rival.state.fit, self.state.fit)),
            where_trials(trials, rival.residuals, self.residuals),
            rival.optimism.where(trials, self.optimism),
        )


def held_out_count(state: State) -> int:
    return max(_HELD_OUT_RUNS, _HELD_OUT_ROWS // state.size.slots)


def validated(state: State, optimism: Tensor, seed: int) -> Validated:
    """With a milder warp if all the runs prefer one, which needs no factorisation of its own."""
    rivals = _with_milder_warps(state)
    errors, variance = state.held_out_with(rivals, seed, held_out_count(state))
    fit = state.fit
    residuals = state.residuals(errors[0], variance)
    for rival, own_errors in zip(rivals, errors[1:], strict=True):
        found = rival.residuals(own_errors, variance)
        better = found.errors.abs().nanmean(1) < LEAST_WORTH * residuals.errors.abs().nanmean(1)
        fit = where_trials(better, rival.fit, fit)
        residuals = where_trials(better, found, residuals)
    return Validated(state.retargeted(fit), residuals.inflated(optimism), optimism)


def _with_milder_warps(state: State) -> list[State]:
    trials = _may_ease_its_warp(state)
    if not trials.any():
        return []
    scaling = state.fit.scaling
    warps = (Warp(scaling.warp).eased(share, trials) for share in _WARP_SHARES)
    return [state.changed(scaling=replace(scaling, warp=warp)) for warp in warps]


def _may_ease_its_warp(state: State) -> Tensor:
    size = state.size
    came_from_blocks = size.rows > ONE_BLOCK_ROWS
    has_runs_to_judge = size.n >= RUNS_PER_AXIS * size.d
    # Where the gradients seem noisy, it would only choose by chance (airfoil).
    is_smooth = ~state.fit.learned[:, ON_SLOPES]
    bends = Warp(state.fit.scaling.warp).bends
    return bends & is_smooth & (came_from_blocks and has_runs_to_judge)
