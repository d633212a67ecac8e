"""The error after runs that `next_runs` chose, over that after as many chosen without a model."""

import statistics
import warnings
from functools import partial

import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.design import latin_hypercube, next_runs
from torch_gekpls.models.surrogate import Surrogate
from torch_gekpls.problems import Problem, get_problem, nrmse

from ..markdown import table
from .data import airfoil, split
from .measure import cholesky_job, interleaved

_FIRST, _LAST, _CANDIDATES, _BATCH = 40, 100, 2000, 20
# A function, its inputs, and the runs at the start, which are then doubled in two batches.
_FUNCTIONS = (
    *(("P3", None, 10), ("P4", None, 10), ("P5", None, 16), ("P6", None, 10)),
    *(("P7", None, 16), ("P8", None, 16), ("peak", 2, 8), ("ridge", 4, 12)),
    *(("chain", 10, 16), ("peak", 20, 20), ("log_sum_exp", 100, 20)),
)
_SEEDS = range(2)


def _airfoil(seed: int) -> list:
    task = split(airfoil(), _FIRST + _CANDIDATES, seed)
    X, rows = torch.from_numpy(task.X), list(range(_FIRST))

    def fitted(rows: list[int]) -> Surrogate:
        return gk.fit(task.X[rows], task.y[rows], task.dy[rows], task.bounds)

    while len(rows) < _LAST:
        chosen = next_runs(fitted(rows), _BATCH, candidates=X[_FIRST:])
        rows += torch.cdist(chosen, X, p=1).argmin(1).tolist()
    ours, random = (task.nrmse(fitted(x).predict(task.X_test)) for x in (rows, [*range(_LAST)]))
    return [f"airfoil, split {seed}", f"{_FIRST} to {_LAST}", ours, random, ours / random]


def _fitted(problem: Problem, X: Tensor) -> Surrogate:
    return gk.fit(X, *problem.value_and_gradient(X), problem.bounds)


def _function(name: str, d: int | None, first: int) -> list:
    problem, errors = get_problem(name, d), []
    test = problem.sample(2000, 1_000_000, "random")
    for seed in _SEEDS:
        X = latin_hypercube(first, problem.bounds, seed)
        for _ in range(2):
            X = torch.cat([X, next_runs(_fitted(problem, X), first // 2)])
        designs = X, latin_hypercube(len(X), problem.bounds, seed)
        errors.append([nrmse(_fitted(problem, x).predict(test), problem(test)) for x in designs])
    ours, whole = map(statistics.geometric_mean, zip(*errors, strict=True))
    return [f"{name}, d={problem.d}", f"{first} to {2 * first}", ours, whole, ours / whole]


def _cost() -> str:
    problem = get_problem("log_sum_exp", 100)
    job = partial(next_runs, _fitted(problem, problem.sample(100)), 10)
    (chosen, seconds), (_, unit) = interleaved({"ours": job, "unit": cholesky_job()}, 3).values()
    shares = (chosen - problem.bounds[0]) / (problem.bounds[1] - problem.bounds[0])
    near = ((shares - 0.5).abs() > 0.45).double().mean()
    return (
        f"Ten runs at d=100, n=100: {seconds / unit:.3g} Choleskys. "
        f"{near:.0%} of their inputs lie in the outer tenth of the range."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [_function(*function) for function in _FUNCTIONS]
    rows += [["geometric mean", "", "", "", statistics.geometric_mean(row[-1] for row in rows)]]
    header = ["Data", "Runs", "next_runs", "Without a model", "Ratio"]
    print(table(header, [*map(_airfoil, _SEEDS), *rows]), _cost(), sep="\n")


if __name__ == "__main__":
    main()
