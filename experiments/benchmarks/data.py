"""Real adjoint data, which is read where it lies and never copied into the project."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gekpls.problems import Problem, get_problem

_MOST_TEST_ROWS = 2000


@dataclass(frozen=True)
class Task:
    """Training runs, and test points with their values."""

    X: np.ndarray
    y: np.ndarray
    dy: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    bounds: np.ndarray

    def nrmse(self, predicted: Any) -> float:
        """Of a constant function, the plain RMSE. Several outputs have a common spread."""
        error = np.sqrt(np.mean((np.ravel(predicted) - np.ravel(self.y_test)) ** 2))
        return float(error / (np.mean(self.y_test.std(0)) or 1.0))

    def relative_error(self, predicted: Any) -> float:
        return float(
            np.linalg.norm(np.ravel(predicted) - self.y_test) / np.linalg.norm(self.y_test)
        )

    def coverage(self, predicted: Any, variance: Any) -> float:
        """The share of test values inside their 95% intervals."""
        misses = np.abs(np.ravel(predicted) - np.ravel(self.y_test))
        return float(np.mean(misses <= 1.96 * np.sqrt(np.ravel(variance))))

    def in_own_box(self) -> Task:
        """With the range of the runs for bounds."""
        return replace(self, bounds=np.stack([self.X.min(0), self.X.max(0)]))


Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def wing(path: Path, output: str) -> Arrays:
    """ONERA M6 "Lift" or "Drag" (Lukaczyk, Palacios, Alonso and Constantine, AIAA 2014-1171)."""
    table = pd.read_csv(path)
    X, dy = (
        table.filter(regex=f"^{prefix}\\d").to_numpy() for prefix in ("x", f"d{output.lower()}")
    )
    return X, table[output].to_numpy(), dy


def archived(path: Path) -> Arrays:
    """From a NumPy archive of X or x, y and dy."""
    with np.load(path) as arrays:
        X, y, dy = arrays["X" if "X" in arrays else "x"], arrays["y"], arrays["dy"]
    return X.astype(float), y.astype(float), dy.astype(float)


def _smt_example(name: str) -> Path:
    spec = find_spec("smt")
    if spec is None or spec.origin is None:
        raise ImportError("this data comes with SMT: pip install 'torch-gekpls[bench]'")
    return Path(spec.origin).parent / "examples" / name


def engine(output: int) -> Arrays:
    """The thrust (0) or the fuel consumption (1) of the B777 engine that ships inside SMT."""
    X, y, dy = (
        np.loadtxt(_smt_example("b777_engine") / f"b777_engine_{name}.dat")
        for name in ("inputs", "outputs", "derivs")
    )
    return X.reshape(-1, 3), y.reshape(-1, 2)[:, output], dy.reshape(-1, 2, 3)[:, output]


@cache
def airfoil() -> Arrays:
    """The airfoil drag database that ships inside SMT."""
    folder = _smt_example("airfoil_parameters")
    runs, dy = (
        pd.read_csv(folder / name, sep=";", header=None).to_numpy()
        for name in ("cd_x_y.csv", "cd_dy.csv")
    )
    return runs[:, :-1], runs[:, -1], dy


def split(arrays: Arrays, n: int, seed: int, test_rows: int = _MOST_TEST_ROWS) -> Task:
    """The first n rows of a seeded permutation train, and the next ones test."""
    X, y, dy = arrays
    order = np.random.default_rng(seed).permutation(len(X))
    train, test = order[:n], order[n : n + test_rows]
    return Task(X[train], y[train], dy[train], X[test], y[test], np.stack([X.min(0), X.max(0)]))


def synthetic(name: str, d: int | None, n: int, seed: int = 0, test_rows: int = 5000) -> Task:
    """The paper's protocol for one trial; maximin costs O(n²), so large designs are random."""
    problem = get_problem(name, d)
    X = problem.sample(n, seed, "maximin" if n <= 2000 else "random")
    X_test = problem.sample(test_rows, 1_000_000 + seed, "random")
    return evaluated(problem, X, X_test)


def power_law(n: int, seed: int = 0) -> Task:
    """Nearly a product of powers, on a design that is even in the logarithms of one decade."""

    def law(x: Tensor) -> Tensor:
        a, b, c, d, e = x.unbind(-1)
        return a * b**-0.7 * c**1.5 / (d + 0.5 * e * b).sqrt()

    problem = Problem("power law", law, torch.tensor([[0.1] * 5, [1.0] * 5], dtype=torch.float64))
    draws = torch.from_numpy(np.random.default_rng(seed).uniform(size=(n + _MOST_TEST_ROWS, 5)))
    X, X_test = (10**-draws).tensor_split([n])
    return evaluated(problem, X, X_test)


def evaluated(problem: Problem, X: Tensor, X_test: Tensor) -> Task:
    tensors = (X, *problem.value_and_gradient(X), X_test, problem(X_test), problem.bounds)
    return Task(*(tensor.numpy() for tensor in tensors))
