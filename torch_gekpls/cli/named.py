"""A named model for the command: fitted, calibrated and doubted, as `gk.fit` does for itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.outliers import absurd_values, absurd_warning
from ..fitting.diagnosis.skill import skill_warning
from ..models.posterior import HeldOut, Posterior
from ..models.surrogate import Surrogate, adopt, current
from ..state.calibration import calibrated
from ..support.reporting import silenced, warn

Maker = Callable[[np.ndarray], Surrogate]  # an unfitted model of some of the rows
_FOLDS = 5
# With more runs for each length scale, no one run bends them, and none need be fitted again.
_RUNS_PER_SCALE = 30


def fitted_by_name(
    make: Maker, X: pd.DataFrame, lines: pd.Index, seed: int
) -> tuple[Surrogate, HeldOut]:
    """With its cross-validated predictions."""
    runs = current(model := make(np.arange(len(X)))).runs
    if doubt := absurd_warning(runs, absurd_values(runs), lines):
        warn(f"{doubt}. Delete such runs, or use --model auto, which leaves them out")
    state = current(model.fit(seed))
    residuals = state.held_out_residuals(seed)
    if 2 < len(X) < _RUNS_PER_SCALE * state.fit.parameters.theta.shape[-1]:
        with suppress(ValueError):  # such as a trend that needs all the runs
            errors = (state.runs.y - _refitted(make, X, seed)) / state.fit.scaling.spread
            residuals = replace(residuals, errors=errors)
    adopt(model, state.with_fit(calibrated(state.fit, residuals, state.observations.sites)))
    if doubt := skill_warning(state, residuals):
        warn(doubt)
    return model, Posterior(current(model)).held_out(residuals, noise=True)


def _refitted(make: Maker, X: pd.DataFrame, seed: int) -> Tensor:
    """Each run's prediction (k, n), by length scales that have not seen it."""
    order = np.random.default_rng(seed).permutation(len(X))

    def predicted(fold: np.ndarray) -> Tensor:
        model = make(np.setdiff1d(order, fold)).fit(seed)
        return model.predict(X.iloc[fold]).reshape(len(fold), -1)

    with silenced():
        means = [*map(predicted, np.array_split(order, min(len(X), _FOLDS)))]
    return torch.cat(means)[order.argsort()].T
