"""The jobs at 100 inputs on a GPU and on the CPU: their times, and whether their results agree.

It also counts their calls and waits, which a GPU's time follows, so `--device cpu` says something.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.problems import get_problem

from ..machine import describe, device_argument
from ..markdown import table
from .measure import interleaved
from .operators import Counter

# Gaps are shares of the CPU's spread. Devices round differently, so a likelihood's search may end
# a step apart; one model on both differs only as far as its solver converges.
_SAME_FIT, _SAME_MODEL = 1e-2, 1e-5
_RUNS, _TRIALS, _QUERIES = 100, 10, 100_000


def _fitted_by(solver: str, runs: list[Tensor], points: Tensor) -> Tensor:
    X, y, dy = runs
    return gk.fit(X, y, dy, solver=solver).predict(points)


def _jobs(device: str, d: int, fitted: Any) -> dict[str, tuple[Callable[[], Tensor], float]]:
    """Each job, and the gap that it may have."""
    problem = get_problem("log_sum_exp", d)
    X, many = (
        problem.sample(_RUNS, range(_TRIALS)),
        problem.sample(_QUERIES, 99, "random").to(device),
    )
    batch: list[Any] = [part.to(device) for part in (X, *problem.value_and_gradient(X))]
    single, few = [part[0] for part in batch], many[:1000]
    three = [part[:3] for part in batch]
    model = fitted.to(device)
    return {
        "GEKPLS fit": (lambda: gk.GEKPLS(*single).fit().predict(few), _SAME_FIT),
        f"GEKPLS fit, {_TRIALS} trials": (lambda: gk.GEKPLS(*batch).fit().predict(few), _SAME_FIT),
        **{
            f"gk.fit, {solver}": (partial(_fitted_by, solver, single, few), _SAME_FIT)
            for solver in ("dense", "matrix-free")
        },
        "gk.fit, matrix-free, 3 trials": (
            partial(_fitted_by, "matrix-free", three, few),
            _SAME_FIT,
        ),
        "one mean": (partial(model.predict, few[:1]), _SAME_MODEL),
        f"{_QUERIES:,} means": (partial(model.predict, many), _SAME_MODEL),
        f"{_QUERIES:,} gradients": (partial(model.predict_gradient, many), _SAME_MODEL),
        "1,000 variances": (partial(model.predict_variance, few), _SAME_FIT),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=device_argument, default="cuda")
    parser.add_argument("--inputs", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe(options.device))
    problem = get_problem("log_sum_exp", options.inputs)
    X = problem.sample(_RUNS)
    fitted, measured = gk.fit(X, *problem.value_and_gradient(X)), []
    for device in ("cpu", options.device):  # the model moves, so one device is done before the next
        jobs = _jobs(device, options.inputs, fitted)
        timings = interleaved(
            {name: job for name, (job, _) in jobs.items()}, options.rounds, device
        )
        measured.append(timings)
    rows = []
    for name, (job, allowed) in jobs.items():
        (expected, on_cpu), (found, seconds) = (timings[name] for timings in measured)
        gap = float(torch.dist(found.cpu(), expected, torch.inf))
        gap /= float(expected.std() if expected.numel() > 1 else expected.abs())
        with Counter() as counter:
            job()
        counts = f"{counter.calls:,}", f"{counter.waits:,}"
        agrees = "yes" if gap <= allowed else "NO"
        rows.append([name, *counts, on_cpu, seconds, on_cpu / seconds, gap, agrees])
    header = [
        "Job",
        "Calls",
        "Waits",
        "CPU seconds",
        f"{options.device} seconds",
        "Speed-up",
        "Largest gap",
        "Agrees",
    ]
    print(table(header, rows))
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
