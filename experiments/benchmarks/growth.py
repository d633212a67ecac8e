"""How time and memory grow with n and d. Each fit runs in a new process."""

from __future__ import annotations

import argparse
import warnings

from torch_gekpls import GEKPLS, fit

from ..machine import describe, timed
from ..markdown import table
from .data import synthetic
from .measure import in_new_process, with_peak_memory

_SIZES = [
    ("GEKPLS", 100, 100),
    ("GEKPLS", 100, 1000),
    ("GEKPLS", 1000, 100),
    ("gk.fit", 100, 100),
    ("gk.fit", 1000, 100),
]


def _measure(model: str, d: int, n: int) -> list[object]:
    warnings.simplefilter("ignore")
    task = synthetic("log_sum_exp", d, n, test_rows=1000)
    job = fit if model == "gk.fit" else lambda *arrays, bounds: GEKPLS(*arrays, bounds=bounds).fit()
    (fitted, seconds), _, peak = with_peak_memory(
        lambda: timed(lambda: job(task.X, task.y, task.dy, bounds=task.bounds))
    )
    return [
        model,
        d,
        f"{n:,}",
        fitted.solver,
        seconds,
        peak,
        task.nrmse(fitted.predict(task.X_test)),
    ]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(describe("cpu"))
    print(
        table(
            ["Model", "d", "n", "Solver", "Seconds", "Peak GB", "NRMSE"],
            [in_new_process(_measure, *size) for size in _SIZES],
        )
    )
