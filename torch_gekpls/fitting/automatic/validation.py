"""Predicts some runs from all the others, which is what later steps and the error bars go by."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.trials import Trials, where_trials

_HELD_OUT_RUNS = 32  # the least that calibrate
_HELD_OUT_ROWS = 1200  # the most that are quick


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
    residuals = state.held_out_residuals(seed, held_out_count(state))
    return Validated(state, residuals.inflated(optimism), optimism)
