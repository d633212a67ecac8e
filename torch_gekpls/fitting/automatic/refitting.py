"""`fit()` after runs were added."""

from dataclasses import replace

from ...data.outliers import without_absurd_runs
from ...data.warping import Warp
from ...state.state import State
from ..likelihood.blocks import has_whole_gradients
from .pipeline import fitted

_GROWTH_BEFORE_TRAINING = 1.25  # fewer new runs do not repay the seconds that it takes


def refitted(state: State, seed: int) -> State:
    """Afresh, unless that would only train the same networks again."""
    state = state.with_runs(without_absurd_runs(state.runs))
    if _keeps_its_networks(state):
        return state.with_trend()
    return fitted(state, seed, is_refit=True)


def _keeps_its_networks(state: State) -> bool:
    """A network is tied to the transforms and axes, so those must still suit the runs."""
    fit = state.fit
    if not (fit.network.weight > 0).all() or state.coarse is not None:
        return False
    has_grown = state.size.n >= _GROWTH_BEFORE_TRAINING * fit.choices.runs_at_choice
    loses_derivatives = fit.scaling.rotates & ~has_whole_gradients(state.observations)
    values = replace(fit.scaling, warp=None).values(state.runs.y)
    leaves_its_warp = ~Warp(fit.scaling.warp).is_curved_at(values)
    return not (has_grown or loses_derivatives.any() or leaves_its_warp.any())
