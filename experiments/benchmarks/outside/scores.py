"""Fits a cell, and scores the model on points that it has not seen."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch_gekpls as gk
from torch_gekpls.models.surrogate import Surrogate

from ...machine import timed
from .. import peers
from ..data import Task
from .cells import Cell

EQUAL_BELOW = 1e-4  # no user could tell two smaller errors apart
# What a warning says of the runs, by a phrase of its own.
_ACCUSATIONS = {"dy contradicts y": "gradients", "y is absurd": "failure"}
_ACCUSATIONS |= {"wild gradients": "wildness"}


class Score(NamedTuple):
    error: float  # NRMSE
    coverage: float  # of the 95% intervals of a new run
    seconds: float
    blames: str  # any of "gradients", "failure" and "wildness"


def scored(fit: Callable[[Task], Surrogate], task: Task) -> Score:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, seconds = timed(partial(fit, task))
    said = " ".join(str(warning.message) for warning in caught)
    mean = model.predict(task.X_test)
    coverage = task.coverage(mean, model.predict_variance(task.X_test, noise=True))
    blames = " ".join(kind for phrase, kind in _ACCUSATIONS.items() if phrase in said)
    return Score(task.nrmse(mean), coverage, seconds, blames)


def automatic(task: Task) -> Surrogate:
    return gk.fit(task.X, task.y, task.dy, task.bounds)


def _plain(kernel: str, task: Task) -> peers.Predictor:
    if task.dy is None:
        return gk.Kriging(task.X, task.y, kernel=kernel).fit().predict
    return gk.DirectGEK(task.X, task.y, task.dy, kernel=kernel).fit().predict


def _smt_gekpls(task: Task) -> peers.Predictor | None:
    """It needs gradients, and two inputs."""
    return None if task.dy is None or task.X.shape[1] < 2 else peers.smt_gekpls(task.in_own_box())


PLAIN = {"gaussian": partial(_plain, "gaussian"), "matern52": partial(_plain, "matern52")}
LIBRARIES = {"smt": _smt_gekpls, "egobox": peers.egobox}


def row(cell: Cell, folder: Path | None, rivals: list[str]) -> dict[str, Any]:
    """A cell's line of the saved table."""
    task = cell.task(folder)
    line = cell._asdict() | {"part": cell.part} | scored(automatic, task)._asdict()
    for name in rivals:
        try:
            predict, seconds = timed(partial((PLAIN | LIBRARIES)[name], task))
        except (KeyboardInterrupt, ImportError):
            raise
        except BaseException:  # egobox panics, which is no `Exception`
            if name in PLAIN:
                raise
            predict, seconds = None, 0.0
        if predict is not None:
            line |= {name: task.nrmse(predict(task.X_test)), f"{name} seconds": seconds}
    return line
