"""`fit()` after runs were added."""

from dataclasses import replace

from ...data.outliers import without_absurd_runs
from ...data.warping import Warp
from ...state.state import State
from ...support.trials import where_trials
from ..likelihood.blocks import has_whole_gradients
from ..likelihood.estimate import estimated
from ..likelihood.search import FEW_STEPS
from .blank import free_spec
from .pipeline import fitted

_GROWTH_BEFORE_CHOOSING = 1.25


def refitted(state: State, seed: int) -> State:
    """The same transforms, axes and discrepancy, while the runs are much as they were."""
    state = state.with_runs(without_absurd_runs(state.runs))
    if _needs_new_choices(state):
        return fitted(state, seed, is_refit=True)
    fit, spec = state.fit, free_spec(state)
    spec = replace(spec, required=spec.required | fit.learned)
    moved = estimated(state.observations, spec, seed, FEW_STEPS, fit).applied(fit)
    # Blocks would take a discrepancy for noise, and what a network leaves for all there is.
    kept = (fit.discrepancy.variance > 0) | (fit.network.weight > 0)
    return state.with_fit(where_trials(kept, fit, moved)).with_trend()


def _needs_new_choices(state: State) -> bool:
    fit = state.fit
    has_grown = state.size.n >= _GROWTH_BEFORE_CHOOSING * fit.choices.runs_at_choice
    loses_derivatives = fit.scaling.rotates & ~has_whole_gradients(state.observations)
    values = replace(fit.scaling, warp=None).values(state.runs.y)
    leaves_its_warp = ~Warp(fit.scaling.warp).is_curved_at(values)
    is_stale = has_grown or loses_derivatives.any() or leaves_its_warp.any()
    return bool(is_stale) or state.coarse is not None
