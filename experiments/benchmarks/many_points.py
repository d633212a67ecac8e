"""`gk.fit` on ever more of the airfoil database, and SMT's GENN given the same time."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import replace
from pathlib import Path

import torch_gekpls as gk

from ..machine import describe, timed
from ..markdown import table
from ..studies.figures import new_figure
from . import peers
from .data import Task, airfoil, split
from .measure import in_new_process, with_peak_memory

_SIZES = (300, 1000, 3000, 10_000, 40_000)


def _task(n: int) -> Task:
    """The first n runs of split 0, always tested on the 2,039 that follow the first 40,000."""
    whole = split(airfoil(), _SIZES[-1], 0, test_rows=3000)
    return replace(whole, X=whole.X[:n], y=whole.y[:n], dy=whole.dy[:n])


def _measure(n: int) -> list:
    warnings.simplefilter("ignore")
    task = _task(n)
    (model, seconds), _, peak = with_peak_memory(
        lambda: timed(lambda: gk.fit(task.X, task.y, task.dy))
    )
    mean = model.predict(task.X_test)
    return [
        n,
        model.solver,
        task.nrmse(mean),
        f"{task.coverage(mean, model.predict_variance(task.X_test, noise=True)):.0%}",
        seconds,
        peak,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/airfoil.png"))
    options = parser.parse_args()
    print(describe("cpu"))
    rows, task = [in_new_process(_measure, n) for n in _SIZES], _task(_SIZES[-1])
    predict, seconds = timed(lambda: peers.smt_genn_within(task, rows[-1][4], 24))
    genn = [_SIZES[-1], "SMT GENN, 2 × 24", task.nrmse(predict(task.X_test)), "", seconds, math.nan]
    print(
        table(["n", "Solver", "NRMSE", "95% intervals cover", "Seconds", "Peak GB"], [*rows, genn])
    )
    figure, ((ax,),) = new_figure(1, 1, 3.2, 6)
    ax.plot(_SIZES, [row[2] for row in rows], color="0.6")
    for solver in dict.fromkeys(row[1] for row in rows):
        ax.plot(
            *zip(*[(row[0], row[2]) for row in rows if row[1] == solver], strict=True),
            "o",
            label=f"gk.fit, {solver}",
        )
    ax.plot(genn[0], genn[2], "kx", label="SMT GENN")
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="runs with gradients",
        ylabel="held-out NRMSE",
        title="Airfoil drag, 16 inputs",
    )
    ax.legend(frameon=False)
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
