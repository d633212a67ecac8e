"""The runs that `torch_gekpls.optimize` needs, beside SciPy's methods, Uno, IPOPT and NLopt."""

import argparse
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from botorch.test_functions import Hartmann
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    rosen,
    rosen_der,
)

from torch_gekpls import optimize
from torch_gekpls.plots import plot_history
from torch_gekpls.problems import Problem

from ..machine import describe, timed
from ..markdown import table
from ..studies.figures import add_legend, draw_profile, new_figure
from .cutest import (
    CONSTRAINED,
    MISS,
    UNCONSTRAINED,
    Task,
    feasible_values,
    load,
    runs_needed,
    runs_of,
    runs_on,
    runs_until,
)
from .engineering import ENGINEERING
from .measure import cholesky_job, in_parallel, interleaved
from .optimiser_peers import PEERS
from .wing import Wing

_METHODS = ("ours", "L-BFGS-B", "SLSQP", "BFGS", *PEERS)
_NOISY = ("BROWNAL", "DIXMAANK", "FREUROTH_10", "POWER_20", "TOINTQOR")
_NOISY_BUDGET, _GLOBAL_BUDGETS, _WING_BUDGET = 100, (30, 50, 100), 250


def cutest(images: Path) -> None:
    figure, (axes,) = new_figure(1, 2, 3.0, 4.2)
    sets, rows = {"Bounds at most": UNCONSTRAINED, "Constrained": CONSTRAINED}, []
    for ax, (kind, parts) in zip(axes, sets.items(), strict=True):
        counts = {
            part: pd.DataFrame(in_parallel(runs_needed, names.split()), names.split())
            for part, names in parts.items()
        }
        everything = pd.concat(counts.values())
        print(everything.to_string(float_format="{:.0f}".format), flush=True)
        for part, frame in reversed(counts.items()):
            for peer in frame.columns[1:]:
                both = frame[["ours", peer]].dropna()
                ratio = statistics.geometric_mean(both["ours"] / both[peer])
                solved = both[(both < MISS).all(axis=1)]
                among = statistics.geometric_mean(solved["ours"] / solved[peer])
                rows.append(
                    [f"{kind}, {part}", peer, len(both), ratio, among, *(both < MISS).sum()]
                )
        _profile(ax, kind, everything)
    add_legend(figure).savefig(images / "profile.png", dpi=100)
    ratios = ["Our runs over its", "Where both solve"]
    print(table(["Problems", "Peer", "Count", *ratios, "We solve", "It solves"], rows))


def _profile(ax: Any, kind: str, counts: pd.DataFrame) -> None:
    ratios = counts.div(counts.min(axis=1), axis=0).mask(counts >= MISS, np.inf)
    draw_profile(ax, ratios, _METHODS, most=8)
    ax.set(title=f"{kind}: {len(counts)} problems", ylabel="share solved")
    ax.set(xlabel="runs, over the fewest of any method")


def _engineering_runs(names: tuple[str, str]) -> dict[str, int]:
    return runs_on(ENGINEERING[names[0]][names[1]](), ["SLSQP", *PEERS])


def engineering(_: Path) -> None:
    rows: list[list[Any]] = []
    for part, problems in ENGINEERING.items():
        counts = pd.DataFrame(
            in_parallel(_engineering_runs, [(part, name) for name in problems]), [*problems]
        )
        rows += [[name, *map(int, row)] for name, row in counts.iterrows()]
        ratios = (
            statistics.geometric_mean(counts["ours"] / counts[peer]) for peer in counts.columns[1:]
        )
        rows.append([f"**{part}: ours over theirs**", "", *ratios])
    print(table(["Problem", "Ours", *counts.columns[1:]], rows))


def _wing_runs(method: str) -> np.ndarray:
    """SLSQP gets the scaling of OpenAeroStruct's example; we get the user's units."""
    wing, scaled = Wing(), method == "SLSQP, scaled"
    units = np.where(scaled & (wing.bounds.lb > 0), 1e-2, 1.0)
    tonnage = 1e5 if scaled else 1.0

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = wing.fuel_burn(x * units)
        return value / tonnage, gradient * units / tonnage

    own = wing.constraints
    constraints = NonlinearConstraint(
        lambda x: own.fun(x * units), own.lb, own.ub, jac=lambda x: own.jac(x * units) * units
    )
    bounds = Bounds(wing.bounds.lb / units, wing.bounds.ub / units)
    task = Task(fun, wing.x0 / units, bounds, (constraints,))
    return runs_of(task, method.split(",")[0], _WING_BUDGET) * [tonnage, 1]


def wing(images: Path) -> None:
    methods = ["ours", "SLSQP, scaled", "SLSQP, unscaled"]
    runs = dict(zip(methods, in_parallel(_wing_runs, methods), strict=True))
    best = min(feasible_values(found).min() for found in runs.values())
    rows = [
        [method, runs_until(values, 1.001 * best), len(values), values.min()]
        for method, found in runs.items()
        for values in [feasible_values(found)]
    ]
    history = OptimizeResult(fun=runs["ours"][:, 0], maxcv=runs["ours"][:, 1])
    plot_history(OptimizeResult(history=history)).savefig(images / "wing-history.png", dpi=100)
    print(table(["Method", "Runs to 0.1%", "Runs in all", "Least fuel, kg"], rows))


def _noisy_gaps(case: tuple[str, str, int]) -> list[float]:
    """Our final gap and L-BFGS-B's, over the first."""
    name, flaw, seed = case
    task = load(name)
    first, slope = task.fun(task.x0)
    best = min(runs_of(task, method, 300)[:, 0].min() for method in ("ours", "L-BFGS-B"))
    size, gaps = 1e-3 * np.sqrt(np.mean(slope**2)), []
    for method in ("ours", "L-BFGS-B"):
        rng = np.random.default_rng(seed)
        bias = rng.normal(size=len(slope))

        def spoiled(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = task.fun(x)
            return value, gradient + size * (bias if flaw == "bias" else rng.normal(size=len(x)))  # noqa: B023

        reached = runs_of(replace(task, fun=spoiled), method, _NOISY_BUDGET)[:, 0].min()
        gaps.append(max((reached - best) / (first - best), 1e-15))
    return gaps


def noise(_: Path) -> None:
    cases = [(name, flaw, seed) for flaw in ("noise", "bias") for name in _NOISY for seed in (0, 1)]
    logs = pd.DataFrame(np.log(in_parallel(_noisy_gaps, cases)), pd.MultiIndex.from_tuples(cases))
    rows = [
        [name, flaw, *gaps, gaps[1] / gaps[0]]
        for flaw, group in logs.groupby(level=1, sort=False)
        for name, part in [*group.groupby(level=0), ("all", group)]
        for gaps in [np.exp(part.mean().to_numpy())]
    ]
    print(table(["Problem", "Gradients", "Our gap", "L-BFGS-B's", "Ratio"], rows))


def _runs_to_hartmann(seed: int) -> list[int]:
    """Ours, and L-BFGS-B from one random point after another."""
    from .bayesian import Case, local_search

    hartmann = Hartmann(6).double()
    problem = Problem("hartmann", hartmann.evaluate_true, hartmann.get_buffer("bounds"))
    budget = max(_GLOBAL_BUDGETS)
    ours = optimize.minimize(
        lambda x: tuple(part[0] for part in problem.value_and_gradient(x[None])),
        problem.sample(budget, seed, "random")[0],
        bounds=[(0, 1)] * 6,
        max_runs=budget,
        global_search=True,
        seed=seed,
    ).history.fun
    theirs = local_search(Case(problem, hartmann.optimal_value, 0, budget), seed).numpy()
    return [runs_until(values, hartmann.optimal_value + 1e-3) for values in (ours, theirs)]


def global_search(_: Path) -> None:
    needed = np.array(in_parallel(_runs_to_hartmann, range(40)))
    rows = [[budget, *(needed <= budget).sum(0)] for budget in _GLOBAL_BUDGETS]
    print(table(["Runs", "Ours, of 40", "Restarted L-BFGS-B"], rows))


def step(_: Path) -> None:
    unit, rows = interleaved({"unit": cholesky_job()}, 3)["unit"][1], []
    for d in (100, 1000):
        rng = np.random.default_rng(0)
        box, weights = [(-2, 0.6 if i % 2 else 2) for i in range(d)], rng.random((3, d))
        shells = NonlinearConstraint(
            lambda x, w=weights: w @ x**2, -np.inf, 0.1 * d, jac=lambda x, w=weights: 2 * w * x
        )
        kinds = {"none": (), "bounds": (box,), "bounds and 3 constraints": (box, shells)}
        for kind, limits in kinds.items():
            optimizer = optimize.Optimizer(rng.uniform(-1, 0.5, d), *limits)
            times: list[tuple[bool, float]] = []
            while len(times) < 150 and not (times and times[-1][0]):
                times.append(timed(lambda o=optimizer: _one_step(o)))  # type: ignore[misc]
            shares = np.array([seconds for _, seconds in times]) / unit
            rows.append([d, kind, len(times), np.median(shares), shares.max()])
    print(f"One Cholesky of 3,000 rows takes {unit:.3g} s")
    print(table(["d", "Limits", "Steps", "Median, in Choleskys", "Longest"], rows))


def idle(_: Path) -> None:
    """Planes that lie far outside the bounds, in ten inputs."""
    rng, rows = np.random.default_rng(0), []
    unit = interleaved({"unit": cholesky_job()}, 3)["unit"][1]
    for count in (1000, 10_000, 100_000):
        planes = LinearConstraint(rng.normal(size=(count, 10)), ub=100)
        curved = NonlinearConstraint(
            lambda x, A=planes.A: A @ x, -np.inf, 100, lambda _, A=planes.A: A
        )
        rows.append([count, *(_median_step(limits) / unit for limits in (planes, curved))])
    print(table(["Idle constraints", "Linear: a step, in Choleskys", "Nonlinear"], rows))


def _median_step(constraints: Any) -> float:
    optimizer = optimize.Optimizer(np.zeros(10), [(-2, 2)] * 10, constraints)
    return statistics.median(timed(lambda: _one_step(optimizer))[1] for _ in range(20))


def _one_step(optimizer: optimize.Optimizer) -> bool:
    x = optimizer.ask()
    optimizer.tell(x, rosen(x), rosen_der(x))
    return optimizer.done


PARTS = {"cutest": cutest, "engineering": engineering, "wing": wing, "noise": noise}
PARTS |= {"global": global_search, "step": step, "idle": idle}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--images", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    print(describe("cpu"))
    for name in options.only:
        PARTS[name](options.images)


if __name__ == "__main__":
    main()
