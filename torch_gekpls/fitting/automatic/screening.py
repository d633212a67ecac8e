"""Sets aside failed runs and wild gradients, by the tests of `data/outliers.py`."""

from dataclasses import replace

import torch

from ...data.outliers import DENSE_RUNS, without_absurd_runs, without_wild_gradients
from ...data.runs import Runs
from ...state.state import State
from .transforms.logarithms import likely_logarithms
from .transforms.transform import Transform


def without_failed_runs(state: State) -> State:
    """With NaN for their values and gradients."""
    count = state.fit.levels.new_tensor(state.runs.X.shape[1])
    state = state.with_runs(without_absurd_runs(state.runs))
    return state.with_fit(state.fit.choosing(runs_at_choice=count))


def without_wild(state: State) -> State:
    """With NaN for the gradients that seem wild, and their count in its fit."""
    runs, seen = state.runs, _in_likely_logarithms(state.runs)
    tame, wild = without_wild_gradients(seen, seen)
    if runs.dy is None or tame.dy is None or tame is seen:
        return state
    runs = replace(runs, dy=runs.dy.masked_fill(tame.dy.isnan(), torch.nan))
    count = state.fit.choices.wild_gradients + wild
    return state.with_runs(runs).with_fit(state.fit.choosing(wild_gradients=count))


def _in_likely_logarithms(runs: Runs) -> Runs:
    """An input that spans decades has true derivatives that are far steeper than is usual.

    The steepest have no say in this guess, since a logarithm would be taken just to hide them.
    """
    usual, _ = without_wild_gradients(runs, runs)
    return likely_logarithms(usual, Transform.identity(runs)).of_inputs().runs(runs)


def may_be_true(whole: State, tame: State) -> bool:
    """Among sparse runs, the gradient of a narrow peak looks as wild as a failed one."""
    return tame is not whole and whole.size.n < DENSE_RUNS
