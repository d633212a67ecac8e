"""The fits on which rules are judged, each by a name of a few words.

They are the outside benchmark without the functions set aside, the spoiled gradients, and
situations that neither of those has.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_gekpls as gk
from torch_gekpls.design import latin_hypercube
from torch_gekpls.models.surrogate import Surrogate
from torch_gekpls.problems import get_problem

from .. import fields, pairs, spoiled
from ..data import Task, airfoil, evaluated, power_law, split, synthetic
from ..outside.cells import SET_ASIDE, Cell, all_cells
from ..outside.scores import automatic

Job = tuple[Callable[[Task], Surrogate], Task]  # how to fit, and what


def all_cases(seed: int, folder: Path | None) -> dict[str, Callable[[], Job]]:
    cells = [cell for cell in all_cells([seed], folder) if cell.part != SET_ASIDE]
    cases = {cell.label: partial(_outside, cell, folder) for cell in cells}
    for problem in spoiled.PROBLEMS:
        for spoiler in spoiled.SPOILERS:
            cases[f"{spoiled.label(problem)}, {spoiler}"] = partial(
                _spoiled, problem, spoiler, seed
            )
    return {**cases, **{name: partial(job, seed) for name, job in _situations().items()}}


def _outside(cell: Cell, folder: Path | None) -> Job:
    return automatic, cell.task(folder)


def _spoiled(problem: tuple[str, int | None, int], spoiler: str, seed: int) -> Job:
    return automatic, spoiled.spoiled_task(problem, spoiler, seed)


def _with(**options: Any) -> Callable[[Task], Surrogate]:
    return lambda task: gk.fit(task.X, task.y, task.dy, task.bounds, **options)


def _plain(name: str, d: int | None, n: int, seed: int, **options: Any) -> Job:
    return _with(**options), synthetic(name, d, n, seed, 1000)


def _failed_run(seed: int) -> Job:
    task = synthetic("peak", 3, 20, seed, 1000)
    task.y[3] = 999
    return automatic, task


def _wild_gradient(seed: int) -> Job:
    task = synthetic("peak", 3, 20, seed, 1000)
    task.dy[3] *= 1e3
    return automatic, task


def _noisy(name: str, d: int | None, n: int, seed: int, **options: Any) -> Job:
    """Noise of a tenth on the values, and on the gradients."""
    task, rng = synthetic(name, d, n, seed, 1000), np.random.default_rng(seed)
    y, dy = (x + 0.1 * x.std(0) * rng.normal(size=x.shape) for x in (task.y, task.dy))
    return _with(**options), replace(task, y=y, dy=dy)


def _noise_in_proportion(seed: int) -> Job:
    """Each run is off by a factor of about a tenth."""
    task = power_law(80, seed)
    factor = np.exp(0.1 * np.random.default_rng(seed).normal(size=80))
    return _with(network=False), replace(task, y=task.y * factor, dy=task.dy * factor[:, None])


def _clustered(noise: float, seed: int) -> Job:
    """A design, and then an optimiser's steps towards one of its runs."""
    problem, rng = get_problem("chain", 4), np.random.default_rng(seed)
    design = problem.sample(20, seed)
    steps = torch.from_numpy(rng.normal(size=(40, 4)) * np.geomspace(3e-2, 1e-4, 40)[:, None])
    X = torch.cat([design, design[0] + steps * problem.bounds.diff(dim=0)])
    task = evaluated(problem, X, problem.sample(1000, 1_000_000, "random"))
    return automatic, replace(task, y=task.y + noise * task.y.std() * rng.normal(size=60))


def _values_alone(job: Callable[[int], Job], seed: int) -> Job:
    fit, task = job(seed)
    absent: dict[str, Any] = {"dy": None}
    return fit, replace(task, **absent)


def _over_decades(seed: int) -> Job:
    """The peak, in the logarithm of an input that spans five decades."""
    task = synthetic("peak", 3, 40, seed, 1000)
    rate = np.log(1e5) / np.ptp(task.bounds[:, 0])
    for X in (task.X, task.X_test, bounds := task.bounds.copy()):
        X[:, 0] = np.exp(rate * X[:, 0])
    task.dy[:, 0] /= rate * task.X[:, 0]
    return automatic, replace(task, bounds=bounds)


def _airfoil(n: int, seed: int, **options: Any) -> Job:
    return _with(**options), split(airfoil(), n, seed)


def _two_levels(name: str, sloped: bool, useful: bool, seed: int) -> Job:
    fine, coarse = pairs.pair(name, seed, sloped)
    coarse = coarse if useful else pairs.with_wave(coarse, kept=0)

    def fit(task: Task) -> Surrogate:
        return _with(low_fidelity=automatic(coarse))(task)

    return fit, fine


def _field(name: str, seed: int) -> Job:
    """Of 30 outputs, each over its own spread so that all count alike."""
    bounds = np.array([[0.0] * 4, [1.0] * 4])
    X, X_test = latin_hypercube(24, bounds, seed), latin_hypercube(300, bounds, 1_000_000)

    def field(X: torch.Tensor) -> torch.Tensor:
        return fields.FIELDS[name](X, torch.linspace(0, 1, 30, dtype=X.dtype))

    spread = field(X_test).std(0)
    dy = torch.autograd.functional.jacobian(lambda X: field(X).sum(0) / spread, X).transpose(0, 1)
    arrays = X, field(X) / spread, dy, X_test, field(X_test) / spread, torch.from_numpy(bounds)
    return automatic, Task(*(array.numpy() for array in arrays))


def _many_runs(name: str, d: int, n: int, seed: int, **options: Any) -> Job:
    """Sorted by their first input, as a table often is, and with a few wrong values."""
    task = synthetic(name, d, n, seed, 1000)
    order = task.X[:, 0].argsort()
    task.y[::97] += 2 * task.y.std()
    task = replace(task, X=task.X[order], y=task.y[order], dy=task.dy[order])
    return _with(network=False, **options), task


def _situations() -> dict[str, Callable[[int], Job]]:
    found: dict[str, Callable[[int], Job]] = {
        "a failed run": _failed_run,
        "a wild gradient": _wild_gradient,
        "clusters": partial(_clustered, 0.0),
        "noisy clusters": partial(_clustered, 0.01),
        "noisy clusters, values alone": partial(_values_alone, partial(_clustered, 0.01)),
        "an input over five decades": _over_decades,
        "a power law": lambda seed: (automatic, power_law(40, seed)),
        "noisy peak-3": partial(_noisy, "peak", 3, 60),
        "noise in proportion": _noise_in_proportion,
        "noisy P6": partial(_noisy, "P6", None, 30),
        "P5, n=8": partial(_plain, "P5", None, 8),
        "P7, n=75": partial(_plain, "P7", None, 75),
        "P8, n=75": partial(_plain, "P8", None, 75),
        "y2-30, n=12": partial(_plain, "y2", 30, 12),
        "ridge-30, n=60": partial(_plain, "ridge", 30, 60),
        "peak-8, n=100": partial(_plain, "peak", 8, 100),
        "peak-3, n=200": partial(_plain, "peak", 3, 200),
        "log_sum_exp-30, n=60": partial(_plain, "log_sum_exp", 30, 60),
        "peak-12, n=300, matrix-free": partial(
            _plain, "peak", 12, 300, solver="matrix-free", network=False
        ),
        "airfoil, n=100, network": partial(_airfoil, 100, network=True),
        "airfoil, n=200": partial(_airfoil, 200),
        "log_sum_exp-6, n=60, network": partial(_plain, "log_sum_exp", 6, 60, network=True),
        "patches of log_sum_exp-3": partial(_many_runs, "log_sum_exp", 3, 400, solver="patches"),
        "patches of log_sum_exp-20": partial(_many_runs, "log_sum_exp", 20, 400, solver="patches"),
        "patches of noisy peak-3": partial(_noisy, "peak", 3, 900, solver="patches", network=False),
        "inducing points of log_sum_exp-3": partial(
            _many_runs, "log_sum_exp", 3, 900, inducing_points=100
        ),
    }
    for name in pairs.PAIRS:
        found[f"two levels of {name}"] = partial(_two_levels, name, True, True)
        found[f"two levels of {name}, values alone"] = partial(_two_levels, name, False, True)
        found[f"{name} on a useless coarse model"] = partial(_two_levels, name, True, False)
    return found | {f"a field: {name}": partial(_field, name) for name in fields.FIELDS}
