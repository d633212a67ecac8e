"""Our time, memory and error beside SMT, egobox, GPyTorch and BoTorch, on the same data and
threads.
"""

from __future__ import annotations

import argparse
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

import torch_gekpls as gk
from torch_gekpls.problems import get_problem
from torch_gekpls.support.reporting import import_extra

from ..machine import describe, device_argument
from ..markdown import table
from . import peers
from .data import Task, synthetic
from .measure import cholesky_job, in_new_process, interleaved, with_peak_memory


@dataclass(frozen=True)
class Race:
    """Jobs that do the same work, ours first. Those that fit return a predictor for the task."""

    jobs: dict[str, Callable[[], Any]]
    task: Task | None = None


def _ours(
    model: Any, task: Task, device: str, gradients: bool = False
) -> Callable[[], peers.Predictor]:
    X, y, dy, bounds = (
        torch.tensor(array, device=device) for array in (task.X, task.y, task.dy, task.bounds)
    )

    def job() -> peers.Predictor:
        fitted = model(*((X, y, dy) if gradients else (X, y)), bounds=bounds).fit()
        return lambda points: fitted.predict(points).cpu()

    return job


def _beside_smt(
    name: str, d: int | None, n: int, model: Any, peer: Callable[..., peers.Predictor], device: str
) -> Race:
    task = synthetic(name, d, n)
    ours = _ours(model, task, device, model is gk.GEKPLS)
    return Race(
        {
            "ours": ours,
            "SMT": partial(peer, task),
            "SMT, n_start=1": partial(peer, task, n_start=1),
        },
        task,
    )


def _beside_egobox(name: str, d: int | None, n: int, components: int | None, device: str) -> Race:
    task = synthetic(name, d, n)
    jobs: dict[str, Callable[[], Any]] = {
        "ours": _ours(gk.KPLS if components else gk.Kriging, task, device),
        "egobox": partial(peers.egobox, task, components),
    }
    return Race(
        jobs if components else jobs | {"BoTorch": partial(peers.botorch_on_values, task)}, task
    )


def _beside_cholesky(job: Callable[[], Any], device: str, task: Task | None = None) -> Race:
    return Race({"ours": job, "one Cholesky of 3,000 rows": cholesky_job(device)}, task)


def _many_runs(device: str) -> Race:
    task = synthetic("y1", 100, 500)
    return _beside_cholesky(_ours(gk.GEKPLS, task, device, True), device, task)


def _automatic(variances: bool, device: str) -> Race:
    task = synthetic("log_sum_exp", 100, 100)
    X = torch.tensor(task.X, device=device)
    fit = partial(gk.fit, X, task.y, task.dy, task.bounds)
    job = partial(fit().predict_variance, task.X_test[:1000]) if variances else fit
    return _beside_cholesky(job, device)


def _prediction(points: int, device: str) -> Race:
    task = synthetic("y1", 100, 100)
    model = gk.GEKPLS(task.X, task.y, task.dy, bounds=task.bounds).to(device).fit()
    module, theirs = model.as_module(), peers.smt_gekpls(task, n_start=1)
    X = task.X_test[:points]
    return Race(
        {
            "ours": lambda: model.predict(X).cpu(),
            "our as_module()": lambda: module(torch.from_numpy(X).to(device)).cpu(),
            "SMT": lambda: theirs(X),
        }
    )


def _batch(device: str) -> Race:
    problem = get_problem("P4")
    X = problem.sample(8, range(10)).to(device)
    arrays = X, *problem.value_and_gradient(X)
    return Race(
        {
            "ours": lambda: gk.GEKPLS(*arrays).fit().nugget,
            "our own loop": lambda: [
                gk.GEKPLS(*trial).fit() for trial in zip(*arrays, strict=True)
            ],
        }
    )


def _training_step(device: str) -> Race:
    def step(model: Any) -> None:
        model.zero_grad()
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        (-mll(model(*model.train_inputs), model.train_targets)).backward()

    task = synthetic("y1", 50, 50)
    models = {
        "ours": gk.DirectGEK(task.X, task.y, task.dy, bounds=task.bounds),
        "GPyTorch RBFKernelGrad": peers.gpytorch_gradient_gp(task),
    }
    return Race({name: partial(step, model.to(device).train()) for name, model in models.items()})


RACES: dict[str, Callable[[str], Race]] = {
    "GEKPLS fit, y1, d=100, n=100": partial(
        _beside_smt, "y1", 100, 100, gk.GEKPLS, peers.smt_gekpls
    ),
    "GEKPLS fit, P6, n=50": partial(_beside_smt, "P6", None, 50, gk.GEKPLS, peers.smt_gekpls),
    "GEKPLS fit, P8, n=75": partial(_beside_smt, "P8", None, 75, gk.GEKPLS, peers.smt_gekpls),
    "GEKPLS fit, y1, d=100, n=500": _many_runs,
    "KPLS fit, y1, d=100, n=200": partial(_beside_egobox, "y1", 100, 200, 3),
    "Kriging fit, P6, n=100": partial(_beside_egobox, "P6", None, 100, None),
    "KPLS fit, P6, n=100": partial(_beside_egobox, "P6", None, 100, 3),
    "Mean at 5,000 points, d=100, n=100": partial(_prediction, 5000),
    "Mean at one point, d=100, n=100": partial(_prediction, 1),
    "10 trials of GEKPLS, P4, n=8": _batch,
    "DirectGEK likelihood and gradient, d=50, n=50": _training_step,
    "gk.fit, log_sum_exp, d=100, n=100": partial(_automatic, False),
    "1,000 variances of gk.fit, log_sum_exp, d=100, n=100": partial(_automatic, True),
    "KPLSK fit, y2, d=20, n=100": partial(_beside_smt, "y2", 20, 100, gk.KPLSK, peers.smt_kplsk),
}


def _added_gigabytes(race: str, job: str) -> float:
    warnings.simplefilter("ignore")
    for module in ("smt.surrogate_models", "egobox"):
        import_extra(module, "bench")
    _, before, peak = with_peak_memory(RACES[race]("cpu").jobs[job])
    return peak - before


def run_race(
    name: str, rounds: int, device: str, memory: bool, skip: list[str]
) -> list[list[object]]:
    race, rows = RACES[name](device), []
    measured = interleaved(
        {job: run for job, run in race.jobs.items() if job not in skip}, rounds, device
    )
    for job, (result, seconds) in measured.items():
        error = (
            race.task.relative_error(result(race.task.X_test))
            if race.task and callable(result)
            else math.nan
        )
        added = in_new_process(_added_gigabytes, name, job) * 1000 if memory else math.nan
        rows.append(
            [
                name if job == "ours" else "",
                job,
                seconds,
                math.nan if job == "ours" else seconds / measured["ours"][1],
                error,
                added,
            ]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose name contains this")
    parser.add_argument(
        "--skip", action="append", default=[], metavar="PEER", help="leave a peer out, such as SMT"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument(
        "--device",
        type=device_argument,
        default="cpu",
        help="for torch's jobs; SMT and egobox stay on the CPU",
    )
    parser.add_argument(
        "--no-memory", action="store_true", help="skip the extra run of each job in a new process"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    os.environ["RAYON_NUM_THREADS"] = str(options.threads)
    torch.set_num_threads(options.threads)
    import_extra("smt.surrogate_models", "bench")
    print(describe(options.device))
    header = ["Job", "Library", "Seconds", "Times ours", "RE", "Added MB"]
    print(table(header, []), end="")
    with import_extra("threadpoolctl", "bench").threadpool_limits(options.threads):
        for name in RACES:
            if options.only.lower() in name.lower():
                rows = run_race(
                    name,
                    options.rounds,
                    options.device,
                    not options.no_memory and options.device == "cpu",
                    options.skip,
                )
                print(table(header, rows).split("\n", 2)[2], end="", flush=True)


if __name__ == "__main__":
    main()
