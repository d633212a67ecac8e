"""`gk.fit`."""

from __future__ import annotations

from typing import Any

import torch

from ..data.runs import check_runs
from ..data.sources import RunsInDask, is_dask_array
from ..solvers.choice import SOLVERS, any_solver
from ..support.checks import ArrayLike, integer, one_of, positive
from ..support.memory import default_limit_gb
from ..support.tensors import permutation, plain_tensors
from .automatic import AutoGEK
from .many_points import SAMPLE_RUNS, InducingGEK
from .settings import Settings


@plain_tensors()
def fit(
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike = None,
    bounds: ArrayLike = None,
    *,
    seed: int = 0,
    solver: str = "auto",
    inducing_points: int | None = None,
    client: Any = None,
    memory_limit_gb: float | None = None,
) -> AutoGEK:
    """Fit a surrogate that uses every gradient, with all its settings chosen from the data.

    Args:
        X: points `(..., n, d)`. Leading dimensions are independent trials.
        y: values `(..., n)`, or `(..., n, k)` for k independent outputs.
        dy: gradients `(..., n, d)`, or `(..., n, k, d)`. NaN marks an unknown derivative.
        bounds: `(2, d)`, lower then upper; by default the range of X.
        seed: for the subsets on which the choices are made.
        solver: `"dense"`, `"matrix-free"`, `"inducing"`, or `"auto"` to choose by size.
        inducing_points: how many the inducing solver has, by default 4,000. Giving it selects
            that solver.
        client: a Dask client, whose workers then do the inducing solver's sums. X, y and dy may
            be Dask arrays, with or without it.
        memory_limit_gb: larger jobs are refused; by default half of the device's memory.

    Returns:
        The fitted model. Its repr says what was chosen.
    """
    seed, solver = integer("seed", seed, 0, 2**63 - 1), one_of("solver", solver, SOLVERS)
    if client is not None and not hasattr(client, "scatter"):
        raise ValueError(f"client must be a dask.distributed.Client; got {client!r}")
    if inducing_points is not None:
        solver = one_of(
            "solver, with inducing_points,",
            "inducing" if solver == "auto" else solver,
            ["inducing"],
        )
    source = RunsInDask.of(X, y, dy, bounds) if any(map(is_dask_array, (X, y, dy))) else None
    if source is None:
        runs = check_runs(X, y, dy, bounds=bounds)
    elif len(source) <= SAMPLE_RUNS or solver not in ("auto", "inducing"):
        runs, source = source.take(torch.arange(len(source), device="cpu"), client), None
    else:
        runs = source.take(
            permutation(len(source), seed, torch.device("cpu"))[:SAMPLE_RUNS], client
        )
    _, n, d = runs.X.shape
    if solver == "matrix-free" and dy is None:
        raise ValueError("solver='matrix-free' needs dy")
    limit = (
        default_limit_gb(runs.X.device)
        if memory_limit_gb is None
        else positive("memory_limit_gb", memory_limit_gb)
    )
    if solver == "auto" and any_solver(n, 1 if dy is None else 1 + d, limit) == "inducing":
        solver = "inducing"
    kind = InducingGEK if solver == "inducing" else AutoGEK
    model = kind.__new__(kind)
    model._setup(
        runs,
        Settings(solver=solver, inducing_points=inducing_points, memory_limit_gb=memory_limit_gb),
    )
    if isinstance(model, InducingGEK):
        model._source, model._client = source, client
        model.runs_elsewhere.fill_(0 if source is None else len(source) - n)
    return model.fit(seed)
