"""The error of `gk.fit` on ever more runs of smooth functions, across each change of solver."""

from __future__ import annotations

import argparse
import warnings
from itertools import pairwise

import torch_gekpls as gk
from torch_gekpls.solvers.dense import Dense
from torch_gekpls.solvers.patches.solver import exact_runs
from torch_gekpls.solvers.protocols import Size

from ..markdown import table
from .data import synthetic

_FUNCTIONS = (("peak", 2), ("peak", 8), ("peak", 16), ("log_sum_exp", 100))
_SIZES = (100, 300, 1000, 10_000, 40_000)
_JUST_BEYOND, _LIMIT_GB = 1.05, 12.0


def _sizes(d: int, gradients: bool) -> tuple[list[int], int]:
    """With both sides of each change of solver; and the most runs that are solved exactly."""
    size = Size(1, _SIZES[-1], d, 1 + d * gradients)
    exact = exact_runs(size, _LIMIT_GB)
    dense = max(n for n in range(1, exact + 1) if Dense().suits(size._replace(n=n), _LIMIT_GB))
    edges = {n for edge in (dense, exact) for n in (edge, round(edge * _JUST_BEYOND))}
    return sorted(n for n in {*_SIZES, *edges} if n >= _SIZES[0]), exact


def _curve(name: str, d: int, gradients: bool, seed: int) -> list[object]:
    task, (sizes, exact), errors = synthetic(name, d, _SIZES[-1], seed), _sizes(d, gradients), {}
    for n in sizes:
        dy = task.dy[:n] if gradients else None
        model = gk.fit(task.X[:n], task.y[:n], dy, task.bounds, memory_limit_gb=_LIMIT_GB)
        errors[n] = task.nrmse(model.predict(task.X_test))
    shown = (100, 1000, exact, round(exact * _JUST_BEYOND), 10_000, 40_000)
    rise = max(later / earlier for earlier, later in pairwise(errors.values()))
    return [name, d, "yes" if gradients else "no", f"{exact:,}", *map(errors.get, shown), rise]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, nargs="+", default=[d for _, d in _FUNCTIONS])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = ["Function", "d", "Gradients", "Last exact n", "n=100", "1,000", "Last exact"]
    header += ["5% more", "10,000", "40,000", "Largest step"]
    print(table(header, []), end="")
    for name, d in _FUNCTIONS:
        for gradients in (False, True) if d in options.inputs else ():
            row = _curve(name, d, gradients, options.seed)
            print(table(header, [row]).split("\n", 2)[2], end="", flush=True)


if __name__ == "__main__":
    main()
