"""The exact model of some of many runs, whose choices a fitter of all of them takes over."""

from dataclasses import replace

from torch import Tensor

from ...data.duplicates import merge_duplicates
from ...data.runs import Runs
from ..automatic.fitter import Automatic, best_model, screened
from ..fit import Fit
from ..state import State


def exact_fit(state: State, runs: Runs, solver: str, seed: int) -> tuple[Fit, Tensor]:
    """What `gk.fit` would choose for these runs with that solver, and its optimism."""
    runs, conflicts = merge_duplicates(runs)
    recipe = replace(state.recipe, fitter=Automatic(), solver=solver)
    blank = state.fit.choosing(runs_elsewhere=None)
    exact = best_model(screened(State(recipe, runs, conflicts, blank)), seed)
    return replace(exact.state.fit, choices=state.fit.choices), exact.optimism
