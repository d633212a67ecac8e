"""Bayesian optimisation at N runs with gradients, beside SingleTaskGP at 2N and L-BFGS-B at N."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from scipy.optimize import minimize
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.botorch import as_botorch
from torch_gekpls.problems import Problem, get_problem

from ..machine import describe
from ..markdown import table
from ..studies.figures import add_legend, new_figure
from .measure import interleaved
from .peers import single_task_gp


@dataclass(frozen=True)
class Case:
    problem: Problem
    minimum: float
    first: int  # runs in the starting design; SingleTaskGP gets twice as many
    budget: int


def _cases() -> dict[str, Case]:
    hartmann, peak = Hartmann(6).double(), get_problem("peak", 100)
    return {
        "Hartmann-6": Case(
            Problem("hartmann", hartmann.evaluate_true, hartmann.get_buffer("bounds")),
            hartmann.optimal_value,
            8,
            30,
        ),
        "Rosenbrock-20": Case(get_problem("rosenbrock", 20), 0.0, 10, 30),
        "Peak-100": Case(Problem("well", lambda x: -peak.function(x), peak.bounds), -1.0, 10, 25),
    }


def _propose(model: Any, y: Tensor, bounds: Tensor) -> Tensor:
    acquisition = LogExpectedImprovement(model, y.min(), maximize=False)
    options: dict[str, Any] = {"maxiter": 50}
    return optimize_acqf(
        acquisition, bounds, 1, 4, 256, options, retry_on_optimization_warning=False
    )[0]


def ours(case: Case, seed: int) -> Tensor:
    problem = case.problem
    X = problem.sample(case.first, seed)
    y, dy = problem.value_and_gradient(X)
    model = gk.fit(X, y, dy, problem.bounds)
    while len(y) < case.budget:
        x = _propose(as_botorch(model), y, problem.bounds)
        value, gradient = problem.value_and_gradient(x)
        model, y = model.condition_on_observations(x, value, gradient).fit(), torch.cat([y, value])
    return y


def on_values(case: Case, seed: int) -> Tensor:
    problem = case.problem
    X = problem.sample(2 * case.first, seed)
    while len(X) < 2 * case.budget:
        X = torch.cat(
            [X, _propose(single_task_gp(X, problem(X), problem.bounds), problem(X), problem.bounds)]
        )
    return problem(X)


def local_search(case: Case, seed: int) -> Tensor:
    """L-BFGS-B from one point of a design after another, until the runs are spent."""
    problem = case.problem
    values: list[Tensor] = []

    def run(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == case.budget:
            raise StopIteration
        value, gradient = problem.value_and_gradient(x[None])
        values.append(value)
        return value.item(), gradient[0].numpy()

    with contextlib.suppress(StopIteration):
        for start in problem.sample(case.budget, seed, "random"):
            minimize(
                run, start.numpy(), jac=True, method="L-BFGS-B", bounds=problem.bounds.T.numpy()
            )
    return torch.cat(values)


METHODS: dict[str, Callable[[Case, int], Tensor]] = {
    "ours, N runs": ours,
    "SingleTaskGP, 2N values": on_values,
    "L-BFGS-B, N runs": local_search,
}


def step_seconds(problem: Problem, n: int) -> list[list[object]]:
    """One refit and one acquisition, with n runs for us and n or 2n values for SingleTaskGP."""
    X, twice = problem.sample(n), problem.sample(2 * n)
    y, dy = problem.value_and_gradient(X)
    before = gk.fit(X[1:], y[1:], dy[1:], problem.bounds)
    jobs = {
        "ours": lambda: _propose(
            as_botorch(before.condition_on_observations(X[0], y[0], dy[0]).fit()), y, problem.bounds
        )
    }
    for points in (X, twice):
        jobs[f"SingleTaskGP, {len(points)} values"] = lambda P=points: _propose(
            single_task_gp(P, problem(P), problem.bounds), problem(P), problem.bounds
        )  # type: ignore[misc]
    return [[name, seconds] for name, (_, seconds) in interleaved(jobs, 3).items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/regret.png"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe("cpu"))
    cases, rows = _cases(), []
    figure, (axes,) = new_figure(1, len(cases), 3.0)
    for ax, (name, case) in zip(axes, cases.items(), strict=True):
        for label, method in METHODS.items():
            regrets = []
            for seed in range(options.seeds):
                torch.manual_seed(seed)
                values = method(case, seed)
                regrets.append((values.cummin(0).values - case.minimum).clamp_min(1e-12).numpy())
            low, median, high = np.quantile(regrets, [0.25, 0.5, 0.75], axis=0)
            cost = np.arange(1, len(median) + 1) * case.budget / len(median)
            ax.fill_between(
                cost, low, high, alpha=0.2, color=ax.plot(cost, median, label=label)[0].get_color()
            )
            rows.append([f"{name}, N={case.budget}", label, median[-1]])
        ax.set(yscale="log", title=name, xlabel="cost, in runs with a gradient", ylabel="regret")
    add_legend(figure).savefig(options.plot, dpi=100)
    print(table(["Problem", "Method", "Median regret"], rows), flush=True)
    print(
        table(["One step at d=100, n=100", "Seconds"], step_seconds(cases["Peak-100"].problem, 100))
    )


if __name__ == "__main__":
    main()
