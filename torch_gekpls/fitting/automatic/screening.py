"""Sets aside failed runs and wild gradients, by the tests of `data/outliers.py`."""

from dataclasses import replace

import torch

from ...data.outliers import DENSE_RUNS, without_absurd_runs, without_wild_gradients
from ...data.runs import Runs
from ...state.state import State
from ...support.tensors import known_mean
from .transforms.logarithms import likely_logarithms
from .transforms.transform import Transform
from .validation import Validated


def without_failed_runs(state: State) -> State:
    """With NaN for their values and gradients."""
    count = state.fit.levels.new_tensor(state.runs.X.shape[1])
    state = state.with_runs(without_absurd_runs(state.runs))
    return state.with_fit(state.fit.choosing(runs_at_choice=count))


def without_wild(state: State) -> State:
    """With NaN for the gradients that seem wild, and their count in its fit."""
    runs, seen = state.runs, _in_likely_logarithms(state.runs)
    tame, wild = without_wild_gradients(seen, seen)
    if runs.dy is None or tame.dy is None or not wild.any():
        return state
    runs = replace(runs, dy=runs.dy.masked_fill(tame.dy.isnan(), torch.nan))
    count = state.fit.choices.wild_gradients + wild
    return state.with_runs(runs).with_fit(state.fit.choosing(wild_gradients=count))


def _in_likely_logarithms(runs: Runs) -> Runs:
    """An input that spans decades has true derivatives that are far steeper than is usual."""
    return likely_logarithms(runs, Transform.identity(runs)).of_inputs().runs(runs)


def may_be_true(whole: State, tame: State) -> bool:
    """Among sparse runs, the gradient of a narrow peak looks as wild as a failed one."""
    return tame is not whole and whole.size.n < DENSE_RUNS


def predicts_better(model: Validated, other: Validated, seed: int) -> bool:
    """On all the runs, since a wild gradient may harm only its neighbours."""
    ours, theirs = (
        one.state.held_out_residuals(seed).inflated(one.optimism).errors for one in (model, other)
    )
    return bool(known_mean(ours.square() - theirs.square(), 1) < 0)
