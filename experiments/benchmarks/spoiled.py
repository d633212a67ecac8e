"""`gk.fit` with gradients spoiled in many ways, as a ratio to the same call without them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import torch_gekpls as gk

from ..machine import timed
from .data import Task, synthetic

PROBLEMS = (
    ("P1", None, 20),
    ("P4", None, 30),
    ("P6", None, 50),
    ("ridge", 4, 40),
    ("peak", 10, 30),
    ("chain", 20, 60),
)
_ROUND_OFF = 1e-9  # errors below this count as equal; P1 is a power law, which values alone fit
_DOUBTS = ("dy contradicts y", "too sparse to tell a wrong gradient")
_ALONE: dict[bytes, float] = {}
Spoiler = Callable[[Task, np.random.Generator], Task]


def _unit(task: Task, X: np.ndarray) -> np.ndarray:
    return (X - task.bounds[0]) / np.ptp(task.bounds, axis=0)


def _sizes(task: Task) -> np.ndarray:
    return np.sqrt(np.mean(task.dy**2, axis=0))


def _chief(task: Task) -> int:
    return int((_sizes(task) * np.ptp(task.bounds, axis=0)).argmax())


def _gradients(spoil: Callable[[Task, np.random.Generator], np.ndarray]) -> Spoiler:
    return lambda task, rng: replace(task, dy=spoil(task, rng))


def _one_input(factor: float) -> Spoiler:
    return _gradients(
        lambda task, _: task.dy * np.where(np.arange(task.X.shape[1]) == _chief(task), factor, 1)
    )


def _wave(task: Task, rng: np.random.Generator) -> np.ndarray:
    """A smooth field of each derivative's size, which is the gradient of nothing."""
    d = task.X.shape[1]
    phases = _unit(task, task.X) @ rng.normal(0, 3 / d**0.5, (d, d)) + rng.uniform(0, 6.3, d)
    return 2**0.5 * np.sin(phases) * _sizes(task)


def _jump(task: Task, rng: np.random.Generator) -> Task:
    """The values step by their standard deviation, which exact gradients do not see."""

    def step(X: np.ndarray) -> np.ndarray:
        return task.y_test.std() * (_unit(task, X)[:, 0] > 0.5)

    return replace(task, y=task.y + step(task.X), y_test=task.y_test + step(task.X_test))


SPOILERS: dict[str, Spoiler] = {
    "exact": lambda task, _: task,
    "gain 0.9": _gradients(lambda task, _: 0.9 * task.dy),
    "drift of 3%": _gradients(lambda task, rng: task.dy + 0.03 * _wave(task, rng)),
    "noise of 10%": _gradients(
        lambda task, rng: task.dy + 0.1 * _sizes(task) * rng.normal(size=task.dy.shape)
    ),
    "drift of 50%": _gradients(lambda task, rng: task.dy + 0.5 * _wave(task, rng)),
    "gain -30": _gradients(lambda task, _: -30 * task.dy),
    "one sign flipped": _one_input(-1),
    "one derivative zero": _one_input(0),
    "normalised inputs": _gradients(lambda task, _: task.dy * np.ptp(task.bounds, axis=0)),
    "columns rolled": _gradients(lambda task, _: np.roll(task.dy, 1, axis=1)),
    "rows shuffled": _gradients(lambda task, rng: rng.permutation(task.dy)),
    "another field": _gradients(_wave),
    "all zero": _gradients(lambda task, _: 0 * task.dy),
    "jump in the values": _jump,
}


def label(problem: tuple[str, int | None, int]) -> str:
    name, d, n = problem
    return f"{name}{f'-{d}' if d else ''}, n={n}"


def spoiled_task(problem: tuple[str, int | None, int], spoiler: str, seed: int) -> Task:
    return SPOILERS[spoiler](synthetic(*problem, seed, 1000), np.random.default_rng(seed))


def ratio(problem: tuple[str, int | None, int], spoiler: str, seeds: range) -> list[float]:
    """The mean error over that of values alone, the share that warned of dy, and the seconds."""
    errors, warned, seconds = [], 0, 0.0
    for seed in seeds:
        task = spoiled_task(problem, spoiler, seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model, taken = timed(partial(gk.fit, task.X, task.y, task.dy, task.bounds))
        seconds += taken
        said = " ".join(str(warning.message) for warning in caught)
        warned += any(doubt in said for doubt in _DOUBTS)
        key = task.y.tobytes()  # most spoilers leave the values as they are
        if key not in _ALONE:
            _ALONE[key] = task.nrmse(gk.fit(task.X, task.y, None, task.bounds).predict(task.X_test))
        errors.append([task.nrmse(model.predict(task.X_test)), _ALONE[key]])
    spoiled, alone = np.mean(errors, 0).clip(_ROUND_OFF)
    return [spoiled / alone, warned / len(seeds), seconds / len(seeds)]
