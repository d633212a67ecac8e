"""`gk.fit` on real adjoint data and on non-polynomial functions, beside its peers."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import torch_gekpls as gk

from ..machine import describe, timed
from ..markdown import table
from . import peers
from .data import Arrays, Task, airfoil, split, synthetic, wing

_FUNCTIONS = ("ridge", "chain", "peak", "log_sum_exp")


def _automatic(task: Task) -> peers.Predictor:
    return gk.fit(task.X, task.y, task.dy, bounds=task.bounds).predict


def _gekpls(task: Task) -> peers.Predictor:
    return gk.GEKPLS(task.X, task.y, task.dy, bounds=task.bounds).fit().predict


def _score(fit: Callable[[Task], peers.Predictor], task: Task) -> list[float]:
    """NRMSE, seconds, and the coverage of `gk.fit`."""
    predict, seconds = timed(lambda: fit(task))
    mean = predict(task.X_test)
    variance = predict.__self__.predict_variance(task.X_test) if fit is _automatic else None  # type: ignore[attr-defined]
    return [
        task.nrmse(mean),
        seconds,
        math.nan if variance is None else task.coverage(mean, variance),
    ]


def real_data(name: str, arrays: Arrays, n: int) -> list[list[object]]:
    models = {
        "gk.fit": _automatic,
        "our GEKPLS": _gekpls,
        "SMT GEKPLS": peers.smt_gekpls,
        "SMT GENN": peers.smt_genn,
        "SingleTaskGP, 2n values": peers.botorch_on_values,
        "plane": peers.plane,
    }
    rows: list[list[object]] = []
    for model, fit in models.items():
        runs = 2 * n if fit is peers.botorch_on_values else n
        error, seconds, coverage = np.mean(
            [_score(fit, split(arrays, runs, seed)) for seed in (0, 1)], 0
        )
        rows.append(
            [
                f"{name}, n={n}" if not rows else "",
                model,
                error,
                seconds,
                "" if math.isnan(coverage) else f"{coverage:.0%}",
            ]
        )
    return rows


def function(name: str, d: int, seeds: int) -> list[object]:
    tasks = [synthetic(name, d, 100, seed, 1000) for seed in range(seeds)]
    ours, base = (
        np.mean([_score(fit, task) for task in tasks], 0) for fit in (_automatic, _gekpls)
    )
    return [name, d, ours[0], base[0], ours[0] / base[0], ours[1], f"{ours[2]:.0%}"]


def variance_excess(name: str, d: int, n: int) -> list[object]:
    """The matrix-free standard deviation over the exact one, at the same hyperparameters."""
    task = synthetic(name, d, n, test_rows=300)
    make = partial(gk.DirectGEK, task.X, task.y, task.dy, kernel="matern52")
    free, dense = make(solver="matrix-free").fit(), make(solver="dense")
    dense.load_state_dict(free.state_dict())
    free.predict_variance(task.X_test[:1])
    variance, seconds = timed(lambda: free.predict_variance(task.X_test))
    ratio = (variance / dense.predict_variance(task.X_test)).sqrt()
    return [
        name,
        d,
        n,
        ratio.min().item(),
        ratio.median().item(),
        ratio.max().item(),
        1000 * seconds / len(ratio),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wing", type=Path, help="ONERA-M6.txt from paulcon/as-data-sets")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe("cpu"))
    sets = [
        (f"wing {output.lower()}", wing(options.wing, output), 50)
        for output in ("Lift", "Drag")
        if options.wing
    ]
    rows = [row for data in (*sets, ("airfoil", airfoil(), 100)) for row in real_data(*data)]
    print(table(["Data", "Model", "NRMSE", "Seconds", "95% intervals cover"], rows), flush=True)
    rows = [function(name, d, options.seeds) for name in _FUNCTIONS for d in (50, 100)]
    print(
        table(
            [
                "Function",
                "d",
                "gk.fit NRMSE",
                "GEKPLS NRMSE",
                "Ratio",
                "Seconds",
                "95% intervals cover",
            ],
            rows,
        ),
        flush=True,
    )
    rows = [
        variance_excess(*size)
        for size in (("chain", 100, 100), ("peak", 50, 150), ("log_sum_exp", 16, 500))
    ]
    print(table(["Function", "d", "n", "Least", "Median", "Most", "ms a query"], rows))


if __name__ == "__main__":
    main()
