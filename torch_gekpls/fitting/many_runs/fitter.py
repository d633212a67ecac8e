"""`gk.fit` on more runs than an exact solver can take: a pilot model, which all then correct."""

from dataclasses import dataclass

from ...data.runs import Runs
from ...solvers.protocols import Summary
from ...state.fit import Fit
from ...state.parts import Facts
from ...state.parts import summary as summary_of
from ...state.state import Effort, State
from ..automatic.blank import blank_fit
from ..automatic.fitter import Automatic
from ..automatic.limits import with_limits
from . import inducing, patched
from .pilot import piloted


@dataclass(frozen=True)
class ManyRuns(Automatic):
    is_summed: bool  # over inducing points, in a memory that does not grow; or else in patches

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        fit = super().prepare(runs, fit)
        summed = {"inducing_points": runs.X[:, :0], "runs_elsewhere": fit.levels.new_zeros(())}
        return fit.choosing(**summed) if self.is_summed else fit

    def fit(self, state: State, effort: Effort) -> State:
        stage = inducing if self.is_summed else patched
        state = state.with_fit(blank_fit(state))
        at_hand, most = stage.for_pilot(state, effort.seed)
        pilot = piloted(at_hand, most, effort.seed)
        state = stage.corrected(state, at_hand, pilot, effort.seed)
        assert state.cache.held_out is not None
        first = (
            f"The choices below were made on {pilot.exact_runs} of the runs. All the runs then "
            f"corrected that model, by the {state.backend.name} solver."
        )
        weights = summary_of(state.fit.network.weight)
        last = [f"A network of all the runs has a weight of {weights}."] * state.fit.network.is_used
        state = with_limits(state, state.cache.held_out, effort.seed)
        return state.explained([first, *pilot.story, *last])

    def refit(self, state: State, effort: Effort) -> State:
        return self.fit(state, effort)

    def summary(self, state: State) -> Summary:
        return super().summary(state) if self.is_summed else patched.summary(state)

    def facts(self, state: State) -> Facts:
        return super().facts(state) | (inducing if self.is_summed else patched).facts(state)
