"""The time of `gk.fit` and of single predictions, each as a ratio to a job in the same run."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import torch_gekpls as gk

from ..markdown import table
from .data import Task, airfoil, power_law, split, synthetic, wing
from .measure import cholesky_job, interleaved

_ROUNDS, _CALLS = 3, 200


def _tasks(path: Path | None) -> Iterator[tuple[str, Task]]:
    if path:
        yield "wing drag, n=50", split(wing(path, "Drag"), 50, 0)
    for n in (100, 300):
        yield f"airfoil, n={n}", split(airfoil(), n, 0)
    yield "P6, n=50", synthetic("P6", None, 50)
    yield "a power law of 5 log-spaced inputs, n=40", power_law(40)
    for name in ("ridge", "chain", "peak", "log_sum_exp"):
        for d in (50, 100):
            yield f"{name}, d={d}, n=100", synthetic(name, d, 100)


def _gekpls(task: Task) -> gk.GEKPLS:
    return gk.GEKPLS(task.X, task.y, task.dy, bounds=task.bounds).fit()


def fits(path: Path | None) -> str:
    unit, wide, rows = cholesky_job(), synthetic("y1", 100, 100), []
    jobs = {
        f"gk.fit, {name}": partial(gk.fit, task.X, task.y, task.dy, task.bounds)
        for name, task in _tasks(path)
    }
    for name, job in (jobs | {"GEKPLS, y1, d=100, n=100": partial(_gekpls, wide)}).items():
        times = interleaved({"ours": job, "unit": unit}, _ROUNDS)
        rows.append([name, times["ours"][1], times["ours"][1] / times["unit"][1]])
    return table(["Fit", "Seconds", "Choleskys of 3,000 rows"], rows)


def _repeated(function: Callable[[torch.Tensor], object], x: torch.Tensor) -> None:
    for _ in range(_CALLS):
        function(x)


def one_point() -> str:
    task, rows = synthetic("chain", 100, 100), []
    models = {"GEKPLS": _gekpls(task), "gk.fit": gk.fit(task.X, task.y, task.dy, task.bounds)}
    for name, model in models.items():
        ways: dict[str, Callable[[torch.Tensor], object]] = {
            "module": model.as_module(),
            "mean": model.predict,
            "slope": model.predict_gradient,
        }
        x = torch.from_numpy(task.X_test[:1])
        jobs = {way: partial(_repeated, function, x) for way, function in ways.items()}
        module, *others = (seconds for _, seconds in interleaved(dict(jobs), 3 * _ROUNDS).values())
        rows.append([name, 1e6 * module / _CALLS, *(seconds / module for seconds in others)])
    return table(["Model", "as_module(), µs", "predict over it", "predict_gradient over it"], rows)
