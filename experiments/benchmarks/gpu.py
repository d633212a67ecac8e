"""The jobs at 100 inputs on a GPU and on the CPU: their times, and whether their results agree."""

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

# Gaps are shares of the CPU's spread. Devices round differently, so a likelihood's search may end
# a step apart; one model on both differs only as far as its solver converges.
_SAME_FIT, _SAME_MODEL = 1e-2, 1e-5
_RUNS, _TRIALS, _QUERIES = 100, 10, 100_000


def _jobs(device: str, d: int, fitted: Any) -> dict[str, tuple[Callable[[], Tensor], float]]:
    """Each job, and the gap that it may have."""
    problem = get_problem("log_sum_exp", d)
    X, many = (
        problem.sample(_RUNS, range(_TRIALS)),
        problem.sample(_QUERIES, 99, "random").to(device),
    )
    batch: list[Any] = [part.to(device) for part in (X, *problem.value_and_gradient(X))]
    single, few = [part[0] for part in batch], many[:1000]
    model = fitted.to(device)
    return {
        "GEKPLS fit": (lambda: gk.GEKPLS(*single).fit().predict(few), _SAME_FIT),
        f"GEKPLS fit, {_TRIALS} trials": (lambda: gk.GEKPLS(*batch).fit().predict(few), _SAME_FIT),
        "gk.fit": (lambda: gk.fit(*single).predict(few), _SAME_FIT),
        "gk.fit, 3 trials": (lambda: gk.fit(*(part[:3] for part in batch)).predict(few), _SAME_FIT),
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
    for name, (_, allowed) in jobs.items():
        (expected, on_cpu), (found, seconds) = (timings[name] for timings in measured)
        gap = float(torch.dist(found.cpu(), expected, torch.inf) / expected.std())
        rows.append(
            [name, on_cpu, seconds, on_cpu / seconds, gap, "yes" if gap <= allowed else "NO"]
        )
    header = [
        "Job",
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
