"""The optimiser's numerical parts, each against a plain formula or another library."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.func import jacrev

from torch_gekpls.optimize.curvature import Curvature, Spectral
from torch_gekpls.optimize.hidden_constraints import hidden_constraint
from torch_gekpls.optimize.local_model import Neighbours, fit_local_model
from torch_gekpls.optimize.quadratic_program import multipliers
from torch_gekpls.optimize.span import Span, SpanSolver
from torch_gekpls.optimize.taylor import TaylorKernel

SERIES = torch.tensor([[0.3, 0.2, 1.0, 0.5, 0.1, 0.05]], dtype=torch.float64)


def normal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def test_the_taylor_matrix_is_the_kernels_derivatives():
    def kernel(a, b):
        return (SERIES[0] * (a @ b) ** torch.arange(6)).sum()

    def block(a, b):
        top = torch.cat([kernel(a, b)[None], jacrev(kernel, 1)(a, b)])
        rest = torch.cat([jacrev(kernel, 0)(a, b)[:, None], jacrev(jacrev(kernel, 0), 1)(a, b)], 1)
        return torch.cat([top[None], rest])

    X = normal(0, 3, 2)
    expected = torch.stack([torch.stack([block(a, b) for b in X]) for a in X]).permute(2, 0, 3, 1)
    torch.testing.assert_close(TaylorKernel.of(SERIES).matrix(X)[0], expected.reshape(9, 9))


@pytest.mark.parametrize(("n", "d"), [(3, 7), (4, 4), (5, 2)])
def test_the_span_solver_is_the_full_solve(n, d):
    X, values, slopes = normal(1, n, d) / 2, normal(2, n, 2), normal(3, n, 2, d)
    kernel, errors = TaylorKernel.of(SERIES), normal(4, 1, n).square() + 0.1
    solver = SpanSolver.of(Span.of(X), kernel, errors.diag_embed(), errors)
    K = kernel.matrix(X)[0] + errors[0].repeat(1 + d).diag()
    Y = torch.cat([values, slopes.permute(2, 0, 1).flatten(0, 1)])
    weights = torch.linalg.solve(K, Y)
    of_values, of_slopes = solver.weights(0, values, slopes)
    torch.testing.assert_close(of_values, weights[:n])
    torch.testing.assert_close(of_slopes.permute(2, 0, 1).flatten(0, 1), weights[n:])
    torch.testing.assert_close(solver.products(values, slopes)[0], Y.T @ weights)
    torch.testing.assert_close(solver.half_log_determinant(d)[0], K.logdet() / 2)
    x = normal(5, 1, d)
    joint = kernel.matrix(torch.cat([X, x]))[0, n].view(1 + d, n + 1)
    cross = joint[:, :n].flatten()
    expected = joint[0, n] - cross @ torch.linalg.solve(K, cross)
    torch.testing.assert_close(solver.variances(kernel, x)[0], expected)


def responses(x):
    return torch.stack([x.cosh().sum() + x[0] * x[1], (x / 2).sin().sum()])


def local_model(noise=0.0, bias=0.0, count=10):
    X = torch.cat([torch.zeros(1, 4), normal(5, count, 4) / 5])
    slopes = torch.stack([jacrev(responses)(x) for x in X])
    slopes[:, 0] += noise * normal(6, len(X), 4) + bias
    runs = Neighbours(X[1:], torch.stack([responses(x) for x in X]), slopes)
    flat = Spectral(X[:0].T, X.new_ones(1))
    return fit_local_model(runs, flat, X.new_tensor([1, 0.1]), may_err=True, judges=count), runs


def test_the_local_model_passes_through_its_runs_and_has_true_slopes():
    model, runs = local_model()
    assert model.error_model == "none"
    shift = runs.responses[0] * runs.responses.new_tensor([1, 0])
    for x, values, slopes in zip(runs.offsets, runs.responses[1:], runs.slopes[1:], strict=True):
        torch.testing.assert_close(model(x), (values - shift, slopes), atol=1e-5, rtol=0)
    z, steps = normal(7, 4) / 5, 1e-5 * torch.eye(4, dtype=torch.float64)
    for model in (local_model()[0], local_model(bias=0.1)[0]):
        differences = torch.stack([model(z + h)[0] - model(z - h)[0] for h in steps], 1) / 2e-5
        torch.testing.assert_close(model(z)[1], differences, atol=1e-6, rtol=0)


def test_the_local_model_measures_noise_and_removes_a_bias():
    assert 0.005 < local_model(noise=0.01, count=15)[0].slope_noise < 0.02
    model, _ = local_model(bias=0.1)
    assert model.error_model == "bias"
    assert model(torch.zeros(4, dtype=torch.float64))[1][0].abs().max() < 0.005


@pytest.mark.parametrize("k", [2, 9])
def test_the_curvature_keeps_the_last_secant_and_finds_a_bad_scaling(k):
    sizes = torch.logspace(-2, 2, 6, dtype=torch.float64)
    steps = normal(8, k, 6) / sizes
    curvature = Curvature.of(steps, steps * sizes**2, 1.0, False, torch.ones_like(sizes))
    z = curvature.coordinates(steps[-1])
    torch.testing.assert_close(curvature.hessian(z), curvature.slopes(steps[-1] * sizes**2))
    torch.testing.assert_close(curvature.step(z), steps[-1])
    left = curvature.diagonal / sizes
    assert left.max() / left.min() < math.sqrt(sizes.max() / sizes.min())


@pytest.mark.parametrize("seed", range(24))
def test_a_quadratic_program_meets_the_conditions_of_optimality(seed):
    """With more rows than inputs, repeated rows, equalities, and any guess."""
    d, count = 2 + seed % 7, 3 + 5 * (seed % 4)
    A, inside, g = normal(seed, count, d), normal(seed + 1, d), 10 * normal(seed + 2, d)
    A[-1] = 2 * A[0]
    width = normal(seed + 3, count).abs() * (torch.arange(count) > seed % 2 - 1)
    lower, upper = A @ inside - width, A @ inside + width
    upper[2::3] = torch.inf
    guess = normal(seed + 4, count) * (seed % 3)
    y = multipliers(A @ A.T, -A @ g, lower, upper, torch.full_like(guess, torch.inf), guess)
    values = A @ -(g + y @ A)
    assert (values - values.clamp(lower, upper)).abs().max() < 1e-8
    assert torch.where(y > 0, upper - values, values - lower)[y != 0].abs().max() < 1e-8


def test_contradictory_rows_are_given_up_at_their_cap():
    A, ones = normal(0, 6, 2), torch.ones(6, dtype=torch.float64)
    A = A / A.norm(dim=1, keepdim=True)
    y = multipliers(A @ A.T, 0 * ones, ones, ones, 1e4 * ones, 0 * ones)
    rows = np.block([[A.numpy(), -np.eye(6)], [-A.numpy(), -np.eye(6)]])
    least = linprog([0, 0, *ones], rows, [*ones, *-ones], bounds=(None, None)).fun
    assert (A @ -(y @ A) - 1).abs().sum() == pytest.approx(least, rel=1e-3)


def test_a_wall_parts_failures_from_successes():
    points = normal(3, 24, 3)
    beyond = points @ points.new_tensor([1, 2, 0]) > 0.5
    normal_, offset = hidden_constraint(points[~beyond], points[beyond])
    assert torch.equal(points @ normal_[0] > offset, beyond)
