"""Sets aside failed runs and wild gradients, by the tests of `data/outliers.py`."""

from dataclasses import replace

import torch

from ...data.outliers import without_absurd_runs, without_wild_gradients
from ...data.runs import Runs
from ...state.state import State
from .transforms.logarithms import likely_logarithms
from .transforms.transform import Transform


def screened(state: State) -> State:
    """With NaN for what is set aside, and the counts in its fit."""
    runs = without_absurd_runs(state.runs)
    seen = _in_likely_logarithms(runs)
    tame, wild = without_wild_gradients(seen, seen)
    if runs.dy is not None and tame.dy is not None:
        runs = replace(runs, dy=runs.dy.masked_fill(tame.dy.isnan(), torch.nan))
    fit = state.fit.choosing(
        wild_gradients=state.fit.choices.wild_gradients + wild,
        runs_at_choice=wild.new_tensor(runs.X.shape[1]),
    )
    return state.with_runs(runs).with_fit(fit)


def _in_likely_logarithms(runs: Runs) -> Runs:
    """An input that spans decades has true derivatives that are far steeper than is usual."""
    return likely_logarithms(runs, Transform.identity(runs)).of_inputs().runs(runs)
