"""The time of `gk.fit` from a few hundred runs on, in Choleskys of 3,000 rows, and its error."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.problems import Problem

from ..machine import describe, timed
from ..markdown import table
from ..studies.figures import new_figure
from . import peers
from .data import Task, airfoil, archived, evaluated, split, synthetic
from .measure import cholesky_job, in_new_process, interleaved, with_peak_memory

_HEADER = [
    "Data",
    "d",
    "n",
    "NRMSE",
    "95% intervals cover",
    "Choleskys",
    "Peak GB",
    "Networks alone",
]
_TEST_ROWS, _COVERED_ROWS = 2000, 100
_CURVE = (100, 250, 500, 1000, 2000, 4000, 10_000, 20_000, 40_000)
_FILES = {"foil drag": "foil_drag.npz", "plate compliance": "plate_compliance.npz"}
_STEEPNESSES = {"planes": 3.0, "gentle planes": 1.0}
_JOBS = (
    ("peak", 100, 100),
    ("chain", 30, 600),
    ("foil drag", 18, 1000),
    ("plate compliance", 32, 800),
    ("peak", 16, 1000),
    ("peak", 50, 1000),
    ("planes", 50, 1000),
    ("log_sum_exp", 100, 2000),
    ("peak", 100, 2000),
    ("planes", 50, 10_000),
    ("log_sum_exp", 100, 10_000),
    ("peak", 50, 10_000),
)

Job = tuple[str, int, int]  # the data, d and n


class Row(NamedTuple):
    error: float
    covered: str
    choleskys: float
    gigabytes: float
    peer: float


def planes(d: int, n: int, seed: int, steepness: float) -> Task:
    """A smooth maximum of 100 random planes."""
    generator = torch.Generator().manual_seed(seed)
    normals = torch.randn(d, 100, generator=generator, dtype=torch.float64) * steepness / d**0.5

    def smooth_maximum(x: Tensor) -> Tensor:
        return (x @ normals).logsumexp(-1)

    box = torch.tensor([[-1.0] * d, [1.0] * d], dtype=torch.float64)
    points = 2 * torch.rand(_TEST_ROWS + n, d, generator=generator, dtype=torch.float64) - 1
    return evaluated(Problem("planes", smooth_maximum, box), *points.tensor_split([n]))


def task_of(name: str, d: int, n: int, seed: int, folder: Path | None = None) -> Task:
    """The airfoil's test runs are the same at every n."""
    if name == "airfoil":
        whole = split(airfoil(), _CURVE[-1], seed)
        return replace(whole, X=whole.X[:n], y=whole.y[:n], dy=whole.dy[:n])
    if name in _FILES:
        assert folder is not None
        return split(archived(folder / _FILES[name]), n, seed)
    if name in _STEEPNESSES:
        return planes(d, n, seed, _STEEPNESSES[name])
    return synthetic(name, d, n, seed, _TEST_ROWS)


def measured(job: Job, seed: int, folder: Path | None, with_peer: bool) -> Row:
    """For its memory, it must have a process of its own."""
    warnings.simplefilter("ignore")
    task = task_of(*job, seed, folder)
    (model, seconds), _, peak = with_peak_memory(
        lambda: timed(lambda: gk.fit(task.X, task.y, task.dy))
    )
    _, unit = interleaved({"unit": cholesky_job()}, 3)["unit"]
    error = task.nrmse(model.predict(task.X_test))
    few = replace(task, X_test=task.X_test[:_COVERED_ROWS], y_test=task.y_test[:_COVERED_ROWS])
    covered = few.coverage(model.predict(few.X_test), model.predict_variance(few.X_test, True))
    peer = task.nrmse(peers.network_ensemble(task)(task.X_test)) if with_peer else math.nan
    return Row(error, f"{covered:.0%}", seconds / unit, peak, peer)


def _draw(rows: list[Row], path: Path) -> None:
    figure, ((times, errors),) = new_figure(1, 2, 3.2, 4)
    times.plot(_CURVE, [row.choleskys for row in rows], "o-")
    errors.plot(_CURVE, [row.error for row in rows], "o-")
    shared = {"xscale": "log", "xlabel": "airfoils with gradients"}
    times.set(**shared, yscale="log", ylabel="time in Choleskys of 3,000 rows")
    errors.set(**shared, ylim=(0, None), ylabel="held-out NRMSE")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of the two .npz files")
    add("--seed", type=int, default=0)
    add("--curve", type=Path, metavar="PICTURE", help="instead, ever more airfoils")
    add("--peer", action="store_true", help="with the error of the networks by themselves")
    add("--only", nargs="+", metavar="DATA", help="such as peak")
    options = parser.parse_args()
    jobs = [job for job in _JOBS if options.data or job[0] not in _FILES]
    jobs = [job for job in jobs if job[0] in (options.only or job)]
    jobs = [("airfoil", 16, n) for n in _CURVE] if options.curve else jobs
    print(describe("cpu"))
    print(table(_HEADER, []), end="")
    rows = []
    for name, d, n in jobs:
        rows.append(
            in_new_process(measured, (name, d, n), options.seed, options.data, options.peer)
        )
        line = table(_HEADER, [[name, d, f"{n:,}", *rows[-1]]]).split("\n", 2)[2]
        print(line, end="", flush=True)
    if options.curve:
        _draw(rows, options.curve)


if __name__ == "__main__":
    main()
