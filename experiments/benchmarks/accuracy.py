"""`gk.fit`'s time and errors, on real adjoint data and on test functions, beside its peers."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.problems import get_problem, nrmse

from ..machine import describe, timed
from ..markdown import table
from ..studies.figures import new_figure
from . import fit_speed, peers, spoiled
from .data import Arrays, Task, airfoil, split, synthetic, wing

SPLITS = (200, 201)  # no setting was chosen on these, or on the seeds that follow
_FUNCTIONS = ("ridge", "chain", "peak", "log_sum_exp")
_WING_RUNS = (25, 50, 100, 150, 240)
# The smaller and the larger size of the paper's third study.
_PAPER_RUNS = {
    **{"P1": (5, 10), "P2": (5, 10), "P3": (10, 20), "P4": (8, 40)},
    **{"P5": (8, 40), "P6": (10, 50), "P7": (15, 75), "P8": (15, 75)},
}
_INTERVAL_CASES = (
    ("P3", None, 5, 0.0),
    ("P6", None, 5, 0.0),
    ("P6", None, 30, 0.0),
    ("P6", None, 30, 0.05),
    ("chain", 5, 60, 0.2),
    ("peak", 3, 100, 0.1),
)


def _fresh(count: int) -> range:
    return range(SPLITS[0], SPLITS[0] + count)


def automatic(task: Task) -> peers.Predictor:
    return gk.fit(task.X, task.y, task.dy, bounds=task.bounds).predict


def _with_network(task: Task) -> peers.Predictor:
    return gk.fit(task.X, task.y, task.dy, bounds=task.bounds, network=True).predict


def _without_network(task: Task) -> peers.Predictor:
    return gk.fit(task.X, task.y, task.dy, bounds=task.bounds, network=False).predict


def _on_values(task: Task) -> peers.Predictor:
    return gk.fit(task.X, task.y, bounds=task.bounds).predict


def _gekpls(task: Task) -> peers.Predictor:
    return gk.GEKPLS(task.X, task.y, task.dy, bounds=task.bounds).fit().predict


def _score(fit: Callable[[Task], peers.Predictor], task: Task) -> list[float]:
    """NRMSE, seconds, and the coverage of `gk.fit`."""
    predict, seconds = timed(lambda: fit(task))
    mean = predict(task.X_test)
    coverage = math.nan
    if fit in (automatic, _with_network):
        model = predict.__self__  # type: ignore[attr-defined]
        coverage = task.coverage(mean, model.predict_variance(task.X_test, noise=True))
    return [task.nrmse(mean), seconds, coverage]


def real_data(name: str, arrays: Arrays, n: int) -> list[list[object]]:
    models = {
        "gk.fit": automatic,
        "our GEKPLS": _gekpls,
        "SMT GEKPLS": peers.smt_gekpls,
        "SMT GENN": peers.smt_genn,
        "SingleTaskGP, 2n values": peers.botorch_on_values,
        "plane": peers.plane,
    }
    rows: list[list[object]] = []
    ours = math.nan
    for model, fit in models.items():
        runs = 2 * n if fit is peers.botorch_on_values else n
        error, seconds, coverage = np.mean(
            [_score(fit, split(arrays, runs, seed)) for seed in SPLITS], 0
        )
        ours = ours if rows else seconds
        rows.append(
            [
                f"{name}, n={n}" if not rows else "",
                model,
                error,
                seconds / ours,
                "" if math.isnan(coverage) else f"{coverage:.0%}",
            ]
        )
    return rows


def function(name: str, d: int, seeds: int) -> list[object]:
    tasks = [synthetic(name, d, 100, seed, 1000) for seed in _fresh(seeds)]
    ours, base = (np.mean([_score(fit, task) for task in tasks], 0) for fit in (automatic, _gekpls))
    return [name, d, ours[0], base[0], ours[0] / base[0], f"{ours[2]:.0%}"]


def wing_growth(path: Path, plot: Path) -> str:
    """The error against the number of runs, with and without gradients."""
    figure, (axes,) = new_figure(1, 2, 3.2, 4.2)
    rows: list[list[object]] = []
    for ax, output in zip(axes, ("Lift", "Drag"), strict=True):
        tasks = [[split(wing(path, output), n, seed) for seed in SPLITS] for n in _WING_RUNS]
        ours = np.mean([[_score(automatic, task) for task in pair] for pair in tasks], 1)
        alone = np.mean([[_score(_on_values, task)[0] for task in pair] for pair in tasks], 1)
        for n, (error, _, coverage), base in zip(_WING_RUNS, ours, alone, strict=True):
            rows.append([output, n, error, base, f"{coverage:.0%}"])
        ax.loglog(_WING_RUNS, ours[:, 0], "o-", label="with gradients")
        ax.loglog(_WING_RUNS, alone, "s--", color="0.4", label="values alone")
        ax.set(xlabel="runs", ylabel="held-out NRMSE", title=f"Wing {output.lower()}, 50 inputs")
        ax.set_xticks(_WING_RUNS, map(str, _WING_RUNS))
        ax.set_xticks([], minor=True)
        ax.legend(frameon=False)
    figure.savefig(plot, dpi=100)
    return table(["Output", "n", "gk.fit", "Values alone", "95% intervals cover"], rows)


def spoiled_gradients(seeds: int) -> str:
    rows: list[list[object]] = []
    found = {
        name: np.array([spoiled.ratio(one, name, _fresh(seeds)) for one in spoiled.PROBLEMS]).T
        for name in spoiled.SPOILERS
    }
    for name, (ratios, warned, seconds) in found.items():
        slowest = (seconds / found["exact"][2]).max()
        rows.append([name, *(f"{x:.2f}" for x in ratios), f"{warned.mean():.0%}", f"{slowest:.1f}"])
    problems = map(spoiled.label, spoiled.PROBLEMS)
    return table(["Gradients", *problems, "Warned", "Time, at most"], rows)


def beside_named(name: str, n: int, seeds: int) -> list[object]:
    """Mean errors on one of the paper's problems, all seeds as one batch."""
    problem = get_problem(name)
    X, Xq = problem.sample(n, _fresh(seeds)), problem.sample(2000, 1_000_000, "random")
    (y, dy), box = problem.value_and_gradient(X), problem.bounds
    named = [kind(X, y, bounds=box) for kind in (gk.Kriging, gk.KPLS, gk.KPLSK)]
    named += [kind(X, y, dy, bounds=box) for kind in (gk.DirectGEK, gk.GEKPLS)]
    errors = {
        type(one).__name__: nrmse(one.fit().predict(Xq), problem(Xq)).mean().item() for one in named
    }
    best, model = min(errors, key=errors.__getitem__), gk.fit(X, y, dy, box)
    mean = model.predict(Xq)
    error = nrmse(mean, problem(Xq)).mean().item()
    covered = ((mean - problem(Xq)).abs() < 1.96 * model.predict_variance(Xq).sqrt()).double()
    return [name, n, error, best, error / errors[best], f"{covered.mean():.0%}"]


def intervals(name: str, d: int | None, n: int, noise: float, seeds: int = 10) -> list[object]:
    """Coverage of the function and of a new run, with gradients and without."""
    problem, row = get_problem(name, d), list[object]([name, n, f"{noise:.0%}"])
    X, Xq = problem.sample(n, _fresh(seeds)), problem.sample(1000, 1_000_000, "random")
    (y, dy), actual, rng = problem.value_and_gradient(X), problem(Xq), np.random.default_rng(0)

    def noisy(exact: Tensor, size: Tensor) -> Tensor:
        return exact + noise * size * torch.from_numpy(rng.normal(size=exact.shape))

    y, new = noisy(y, actual.std()), noisy(actual.expand(seeds, -1), actual.std())
    for slopes in (noisy(dy, dy.std(1, keepdim=True)), None):
        model = gk.fit(X, y, slopes, problem.bounds)
        for target, added in ((actual, False), (new, True)):
            margin = 1.96 * model.predict_variance(Xq, noise=added).sqrt()
            row.append(f"{((model.predict(Xq) - target).abs() < margin).double().mean():.0%}")
    return row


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


def beside_a_network(path: Path | None) -> str:
    sets = [("airfoil", airfoil(), n) for n in (100, 300)]
    for output in ("Lift", "Drag") if path else ():
        sets.append((f"wing {output.lower()}", wing(path, output), 50))  # type: ignore[arg-type]
    rows: list[list[object]] = []
    for name, arrays, n in sets:
        ours, without, peer = (
            np.mean([_score(fit, split(arrays, n, seed)) for seed in SPLITS], 0)
            for fit in (_with_network, _without_network, peers.network_ensemble)
        )
        rows.append(
            [f"{name}, n={n}", ours[0], f"{ours[2]:.0%}", without[0], peer[0], ours[0] / peer[0]]
        )
    header = ["Data", "network=True", "95% intervals cover", "network=False"]
    return table([*header, "Network ensemble", "Ratio"], rows)


def _real(options: argparse.Namespace) -> str:
    outputs = ("Lift", "Drag") if options.wing else ()
    sets = [(f"wing {output.lower()}", wing(options.wing, output), 50) for output in outputs]
    rows = [row for data in (*sets, ("airfoil", airfoil(), 100)) for row in real_data(*data)]
    return table(["Data", "Model", "NRMSE", "Time over gk.fit's", "95% intervals cover"], rows)


_TABLES: dict[str, Callable[[argparse.Namespace], str]] = {
    "fits": lambda options: fit_speed.fits(options.wing),
    "point": lambda _: fit_speed.one_point(),
    "real": _real,
    "network": lambda options: beside_a_network(options.wing),
    "wing": lambda options: wing_growth(options.wing, options.plot) if options.wing else "",
    "functions": lambda options: table(
        [
            "Function",
            "d",
            "gk.fit NRMSE",
            "GEKPLS NRMSE",
            "Ratio",
            "95% intervals cover",
        ],
        [function(name, d, options.seeds) for name in _FUNCTIONS for d in (50, 100)],
    ),
    "named": lambda _: table(
        ["Problem", "n", "gk.fit NRMSE", "Best named model", "Ratio", "95% intervals cover"],
        [beside_named(name, n, 10) for name, sizes in _PAPER_RUNS.items() for n in sizes],
    ),
    "spoiled": lambda options: spoiled_gradients(options.seeds),
    "intervals": lambda _: table(
        ["Problem", "n", "Noise", "Function", "New run", "Function, no dy", "New run, no dy"],
        [intervals(*case) for case in _INTERVAL_CASES],
    ),
    "variance": lambda _: table(
        ["Function", "d", "n", "Least", "Median", "Most", "ms a query"],
        [
            variance_excess(*size)
            for size in (("chain", 100, 100), ("peak", 50, 150), ("log_sum_exp", 16, 500))
        ],
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wing", type=Path, help="ONERA-M6.txt from paulcon/as-data-sets")
    parser.add_argument("--plot", type=Path, default=Path("wing.png"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=list(_TABLES), default=list(_TABLES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe("cpu"))
    for name in options.only:
        print(_TABLES[name](options), flush=True)


if __name__ == "__main__":
    main()
