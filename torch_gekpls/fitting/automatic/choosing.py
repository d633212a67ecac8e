"""Chooses the model's form and hyperparameters on blocks, before all the runs are solved."""

from dataclasses import replace

from torch import Tensor

from ...state.state import State
from .blank import free_spec
from .candidates import best_candidate
from .contest import Contest
from .gaps import without_rare_gaps
from .judging import Candidate
from .thinning import with_noise_of_clusters


def chosen(state: State, spread: Tensor | None, seed: int) -> Candidate:
    """For the state's blank fit. `spread` has the runs outside of clusters, if there are any."""
    state = state.with_runs(without_rare_gaps(state.runs))
    runs, spec = state.runs, free_spec(state)
    if spread is None:
        return best_candidate(Contest.of(runs, state.fit, spec, seed))
    best = best_candidate(Contest.of(runs.take(spread), state.fit, spec, seed))
    return replace(best, fit=with_noise_of_clusters(best.fit, runs, spec, seed))
