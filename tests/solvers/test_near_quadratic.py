"""The preconditioner for long length scales in many inputs, against the dense solver."""

from dataclasses import replace

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import KERNELS, close, uniform, with_gradient
from torch_gekpls.data.observations import Observations
from torch_gekpls.kernels.profiles import MATERN
from torch_gekpls.kernels.terms import Term
from torch_gekpls.kernels.trends import SQUARES, Trend
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem
from torch_gekpls.solvers.dense import DenseSolver
from torch_gekpls.solvers.matrix_free import equations
from torch_gekpls.solvers.matrix_free.accuracy import PRECISE, Accuracy
from torch_gekpls.solvers.matrix_free.near_quadratic import NearQuadratic
from torch_gekpls.solvers.matrix_free.solver import MatrixFreeSolver
from torch_gekpls.support.reporting import listening

D, RUNS = 30, 24
THOROUGH = Accuracy(1e-8, 1e-6, rank=700)


def system(kernel="gaussian", trend="linear", scale=1e-3, gaps=(), device="cpu"):
    """Of two trials."""
    X = 2 * uniform(2, RUNS, D, device=device) - 1
    X, y, dy = with_gradient(get_problem("peak", D), X)
    if "dy" in gaps:
        dy[1, 2, 5] = torch.nan
    state = current(gk.DirectGEK(X, y, dy, kernel=kernel, trend=trend))
    precision = scale / torch.arange(1, D + 1).to(X).sqrt() * X.new_tensor([[1.0], [2.0]])
    observations = state.observations
    if "y" in gaps:
        seen = observations.sites.mask().clone()
        seen[0, 0, 3] = False
        observations = Observations(
            replace(observations.sites, seen=seen), observations.targets * seen
        )
    return observations, state.fit.process().with_first(precision=precision)


def solved(observations, process, accuracy=THOROUGH):
    stages = []
    with listening(stages.append):
        solver = MatrixFreeSolver.solve(observations, process, accuracy)
    return solver, isinstance(solver._equations.projection, NearQuadratic), len(stages)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("variant", ["plain", "a missing value", "squares", "a discrepancy"])
def test_the_mean_is_the_dense_one_and_the_variance_bounds_it(kernel, variant, device):
    gaps = ["y"] * (variant == "a missing value")
    observations, process = system(kernel, scale=1e-4, gaps=gaps, device=device)
    one = torch.ones_like(process.variance)
    process = replace(process, noise=1e-9 * one[:, None].repeat(1, 3) * one.new_tensor([1, 0, 1]))
    if variant == "squares":
        process = replace(process, trend=Trend.at(SQUARES * one.long()))
    if variant == "a discrepancy":
        term = Term(MATERN, 100 * process.precision, 1e-6 * one)
        process = replace(process, terms=(*process.terms, term))
    solver, is_used, _ = solved(observations, process)
    assert is_used
    extra = solver.nugget[:, None] * one.new_tensor([1, 0, 1])
    dense = DenseSolver.solve(observations, replace(process, noise=process.noise + extra))
    x = uniform(2, 9, D, seed=1, device=device) - 0.5
    close(solver.mean.values(x), dense.mean.values(x), 1e-4)
    bound, by_low_rank = solver.variance(x), solved(observations, process, PRECISE)[0].variance(x)
    assert (bound > 0.999 * dense.variance(x)).all() and bound.mean() < 1.05 * by_low_rank.mean()


@pytest.mark.parametrize("has_values", [True, False])
def test_it_takes_a_third_of_the_steps(has_values, monkeypatch):
    observations, process = system()
    observations = observations if has_values else observations.without_values()
    _, is_used, steps = solved(observations, process)
    monkeypatch.setattr(equations, "_DECISIVE_RATIO", torch.inf)
    assert is_used and 3 * steps < solved(observations, process)[2]


@pytest.mark.parametrize("options", [{"scale": 0.3}, {"trend": "constant"}, {"gaps": ["dy"]}])
def test_it_is_not_used_where_its_assumptions_fail(options):
    assert not solved(*system(**options))[1]


def test_a_precise_solve_keeps_the_preconditioner_of_older_files():
    assert not solved(*system(), PRECISE)[1]
