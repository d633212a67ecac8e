"""Chooses the model's form and hyperparameters on blocks, before all the runs are solved."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import chunk_size
from ...support.trials import Trials, alike_trials, joined
from ..likelihood.blocks import block_elements
from .blank import free_spec
from .candidates import best_candidate
from .contest import Contest
from .gaps import gaps_under, without_rare_gaps
from .thinning import Spread, with_noise_of_clusters


@dataclass(frozen=True)
class Choice:
    fit: Fit
    optimism: Tensor  # as in `Candidate`


def chosen(state: State, spread: Spread, seed: int) -> Choice:
    """For the state's blank fit."""
    state = state.with_runs(without_rare_gaps(state.runs))
    groups = _searched_together(state, spread)
    return joined((trials, _choice(state, spread, trials, seed)) for trials in groups)


def _searched_together(state: State, spread: Spread) -> list[Trials]:
    """Trials whose blocks have one shape, as many as fill a working array.

    More would be no quicker, and would all have to wait for the slowest search among them.
    """
    runs, size = state.runs, state.size
    most = max(1, chunk_size(runs.X, block_elements(size.n, size.slots)))
    keys = [spread.counts, gaps_under(runs, state.fit.input_transform.gains)]
    if runs.X.is_cpu:  # unlike outputs want different candidates, so only a GPU gains by them
        keys.append(torch.arange(size.trials, device=runs.X.device) % (runs.layout.outputs or 1))
    return list(alike_trials(torch.ones_like(spread.counts, dtype=torch.bool), keys, most))


def _choice(state: State, spread: Spread, trials: Trials, seed: int) -> Choice:
    runs = trials.of(state.runs)
    spec = trials.of(free_spec(state))
    thinned = trials.of(spread).runs(runs)

    best = best_candidate(Contest.of(thinned, trials.of(state.fit), spec, seed))
    fit = best.fit
    if thinned is not runs:
        fit = with_noise_of_clusters(fit, runs, spec, seed)
    return Choice(fit, best.optimism)
