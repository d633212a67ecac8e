"""Fit a function of 100 inputs with and without its gradients."""

from __future__ import annotations

import torch_gekpls as gk
from torch_gekpls.problems import get_problem, nrmse

from .machine import timed


def main() -> None:
    problem = get_problem("chain", 100)
    X, twice, test = problem.sample(100), problem.sample(200), problem.sample(2000, 1, "random")
    y, dy = problem.value_and_gradient(X)
    fits = {
        "Kriging, 200 values": lambda: gk.Kriging(twice, problem(twice)).fit(),
        "GEKPLS, 100 runs with gradients": lambda: gk.GEKPLS(X, y, dy).fit(),
        "gk.fit, 100 runs with gradients": lambda: gk.fit(X, y, dy),
    }
    print(
        f"The function '{problem.name}' of {problem.d} inputs\n\n{'':33}{'NRMSE':>7}{'seconds':>9}"
    )
    for name, fit in fits.items():
        model, seconds = timed(fit)
        print(f"{name:33}{nrmse(model.predict(test), problem(test)):7.3f}{seconds:9.2f}")
    print(f"\n{model}")


if __name__ == "__main__":
    main()
