"""`gk.fit` on ever more runs, beside an ensemble of networks."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import torch_gekpls as gk

from ..machine import describe, timed
from ..markdown import table
from ..studies.figures import new_figure
from . import peers
from .data import Task, airfoil, split, synthetic
from .measure import cholesky_job, in_new_process, interleaved, with_peak_memory

_SIZES = (300, 1000, 3000, 10_000, 40_000)
_HEADER = ["Data", "n", "NRMSE", "95% intervals cover", "Seconds", "Choleskys", "Peak GB"]


def _task(name: str, n: int) -> Task:
    """The airfoil's are the first n runs of split 0, and the 2,039 that follow the first 40,000."""
    if name != "airfoil":
        return synthetic(name, 100, n, test_rows=2000)
    whole = split(airfoil(), _SIZES[-1], 0, test_rows=3000)
    return replace(whole, X=whole.X[:n], y=whole.y[:n], dy=whole.dy[:n])


def _measure(name: str, n: int) -> list:
    warnings.simplefilter("ignore")
    task = _task(name, n)
    (model, seconds), _, peak = with_peak_memory(
        lambda: timed(lambda: gk.fit(task.X, task.y, task.dy))
    )
    unit, mean = interleaved({"unit": cholesky_job()}, 5)["unit"][1], model.predict(task.X_test)
    covered = task.coverage(mean, model.predict_variance(task.X_test, noise=True))
    peer = task.nrmse(peers.network_ensemble(task)(task.X_test))
    return [name, f"{n:,}", task.nrmse(mean), f"{covered:.0%}", seconds, seconds / unit, peak, peer]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/airfoil.png"))
    options = parser.parse_args()
    print(describe("cpu"))
    rows = [in_new_process(_measure, "airfoil", n) for n in _SIZES]
    wide = in_new_process(_measure, "log_sum_exp", 10_000)
    print(table([*_HEADER, "Network ensemble"], [*rows, wide]))
    figure, ((ax,),) = new_figure(1, 1, 3.2, 6)
    ax.plot(_SIZES, [row[2] for row in rows], "o-", label="gk.fit")
    ax.plot(_SIZES, [row[-1] for row in rows], "s--", color="0.4", label="network ensemble")
    ax.set(
        xscale="log",
        xlabel="runs with gradients",
        ylabel="held-out NRMSE",
        title="Airfoil drag, 16 inputs",
        ylim=(0, None),
    )
    ax.legend(frameon=False)
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
