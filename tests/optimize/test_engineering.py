"""Problems of the kinds that engineers bring."""

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import logsumexp, softmax

from tests.helpers import close, uniform
from torch_gekpls.cli import main
from torch_gekpls.optimize import Optimizer, minimize
from torch_gekpls.optimize.quadratic_program import least_multipliers, multipliers
from torch_gekpls.optimize.resolution import resolution

CENTRE = np.array([1 / 3, 6 / 7, -0.7])


def bowl(x):
    e = x - CENTRE
    return 1 + e @ e + e[0] * e[1] + np.sum(e**4), 2 * e + [e[1], e[0], 0] + 4 * e**3


def test_a_first_step_onto_a_plateau_is_no_success():
    def well(x):
        depth = np.exp(-(((x - 10.4) / 0.3) ** 2).sum())
        return -depth, 2 * depth * (x - 10.4) / 0.09

    result = minimize(well, [10.7, 10.1])
    assert result.success and result.fun == pytest.approx(-1)


def test_a_minimum_that_is_flat_is_a_success():
    result = minimize(
        lambda x: (np.maximum(x, 0) @ np.maximum(x, 0), 2 * np.maximum(x, 0)), [1.0, 2]
    )
    assert result.success and result.fun < 1e-12 and result.nfev < 20


def test_a_symmetric_start_does_not_end_at_a_saddle():
    def ridge(x):
        return (x.sum() - 1) ** 2 + x @ x * (x @ x - 1), 2 * (x.sum() - 1) + 4 * (x @ x) * x - 2 * x

    assert minimize(ridge, np.ones(4)).fun == pytest.approx(-0.25)
    # On a circle, where the Lagrangian bends down and the objective does not.
    circle = NonlinearConstraint(lambda x: x @ x, 2, 2, lambda x: 2 * x)
    assert minimize(
        lambda x: (x[0] * x[1], x[::-1]), [2.0, 2.0], constraints=circle
    ).fun == pytest.approx(-1)


def test_a_sharp_aggregate_takes_no_more_runs_than_slsqp():
    loads = np.linspace(1, 0.2, 5)
    stress = NonlinearConstraint(
        lambda a: logsumexp(300 * loads / a) / 300,
        -np.inf,
        1,
        lambda a: -softmax(300 * loads / a) * loads / a**2,
    )
    problem = {"jac": True, "bounds": [(0.05, 3)] * 5, "constraints": stress}
    arguments = (lambda a: (a.sum(), np.ones(5))), np.full(5, 2.0)
    peer = scipy.optimize.minimize(*arguments, **problem, method="SLSQP", tol=1e-10)
    assert minimize(*arguments, **problem, max_runs=peer.nfev).fun == pytest.approx(
        peer.fun, rel=1e-4
    )


def test_a_sharp_objective_takes_no_more_runs_than_slsqp():
    loads, budget = np.linspace(1, 0.2, 5), LinearConstraint(np.ones((1, 5)), ub=3.5)

    def stress(a):
        return logsumexp(200 * loads / a) / 200, -softmax(200 * loads / a) * loads / a**2

    problem = {"x0": np.full(5, 0.7), "jac": True, "bounds": [(0.05, 3)] * 5, "constraints": budget}
    peer = scipy.optimize.minimize(stress, **problem, method="SLSQP", tol=1e-10)
    assert minimize(stress, **problem, max_runs=peer.nfev).fun == pytest.approx(peer.fun, rel=1e-5)


def test_noise_is_still_seen_beside_a_convex_constraint():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5, lambda x: 2 * x)
    problem, rng = {"x0": np.zeros(3), "constraints": ball}, np.random.default_rng(0)
    noisy = minimize(
        lambda x: (bowl(x)[0], bowl(x)[1] + 1e-2 * rng.normal(size=3)), **problem, max_runs=25
    )
    assert noisy.fun == pytest.approx(minimize(bowl, **problem).fun, abs=1e-5)


@pytest.mark.parametrize(
    ("numbers", "spacing"),
    [
        ([0.333333, 12.285714], [1e-6, 1e-6]),
        ([3.3333e-5, 12.286], [1e-9, 1e-3]),
        ([1 / 3, 0.5], [0, 0]),
        ([float(np.float32(1 / 3))], [2**-23 / 3]),
    ],
)
def test_the_digits_show_the_resolution(numbers, spacing):
    assert resolution(torch.tensor(numbers, dtype=torch.float64)).tolist() == pytest.approx(
        spacing, rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    "rounded", [lambda x: x.round(3), lambda x: np.array([float(f"{v:.4g}") for v in x])]
)
def test_rounded_designs_end_at_their_resolution_even_past_a_bound(rounded):
    optimizer = Optimizer([-1, -1, 0], [(-2, 2 / 3)] * 3)
    while not optimizer.done and optimizer.result.nfev < 25:
        optimizer.tell(x := rounded(optimizer.ask()), *bowl(x))
    exact, result = minimize(bowl, [-1, -1, 0], bounds=[(-2, 2 / 3)] * 3), optimizer.result
    assert result.success and "digits" in result.message
    assert result.x == pytest.approx(exact.x, abs=2e-3)
    assert result.nfev - len(np.unique(result.history.x, axis=0)) <= 1


def test_runs_from_before_an_input_was_fixed_are_named_and_do_no_harm():
    old, bounds = minimize(bowl, [-1, -1, 1]).history, [(-2, 2), (-1, -1), (-2, 2)]
    cold, optimizer = minimize(bowl, [-1, -1, 1], bounds=bounds), Optimizer([-1, -1, 1], bounds)
    with pytest.warns(UserWarning, match="runs 1, .* outside the bounds"):
        optimizer.tell(old.x, old.fun, old.jac)
    for _ in range(cold.nfev - 1):
        optimizer.tell(x := optimizer.ask(), *bowl(x))
    assert np.array_equal(optimizer.result.x, cold.x)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_function_that_is_undefined_on_its_bounds_fails_few_runs():
    costs = np.array([0.0, 2, 6])
    result = minimize(
        lambda p: (p @ (np.log(p) + costs), np.log(p) + 1 + costs), np.ones(3), bounds=[(0, 4)] * 3
    )
    assert result.success and result.x == pytest.approx(np.exp(-1 - costs), rel=1e-3)
    assert np.isnan(result.history.fun).sum() <= 3


def test_single_precision_ends_in_success():
    result = minimize(
        lambda x: tuple(map(np.float32, bowl(x.astype(np.float32)))), [2, 2, 2], tol=1e-12
    )
    assert result.success and result.fun < 1 + 1e-6


def test_derivatives_that_contradict_their_values_are_named():
    plane = {"type": "ineq", "fun": lambda x: x[0] + 5, "jac": lambda x: [1, 0, 0]}
    scaled = NonlinearConstraint(
        lambda x: [x[0], x @ x / 100], -np.inf, [9, 0.01], lambda x: [[1, 0, 0], 2 * x]
    )
    with pytest.warns(
        UserWarning, match=r"Jacobian of constraints\[1\] \(row 1\) claims 100 times"
    ):
        assert (
            "Jacobian"
            in minimize(bowl, [0, 0, 0.1], constraints=[plane, scaled], max_runs=15).message
        )
    with pytest.warns(UserWarning, match="gradient of the objective claims -1"):
        minimize(lambda x: (bowl(x)[0], -bowl(x)[1]), [0, 0, 0], max_runs=15)


def test_a_working_set_finds_the_nearest_point_that_all_rows_do():
    rows, point = uniform(400, 4) - 0.5, 3 * uniform(4, seed=1)
    upper = 0.1 + uniform(400, seed=2)
    lower, free = upper - torch.inf, rows @ point
    whole = multipliers(rows @ rows.T, free, lower, upper, -lower, 0 * free)
    close(least_multipliers(rows, free, lower, upper) @ rows, whole @ rows, 1e-7)


def test_a_hundred_thousand_idle_constraints_change_nothing():
    rows = np.random.default_rng(0).normal(size=(100_000, 3))
    limits = np.r_[[0.1] * 3, np.full(len(rows) - 3, 50)]
    few, many = (
        minimize(bowl, np.zeros(3), constraints=LinearConstraint(rows[:m], ub=limits[:m]))
        for m in (3, len(rows))
    )
    assert many.success and many.x == pytest.approx(few.x, abs=1e-5)
    assert many.multipliers[:3] == pytest.approx(few.multipliers, abs=1e-4)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_arguments_and_multipliers_are_those_of_slsqp(tmp_path):
    constraints = [
        NonlinearConstraint(
            lambda x: [x @ x, x[0]], [0.1, 0.2], [0.7, 0.2], lambda x: [2 * x, [1, 0, 0]]
        ),
        LinearConstraint([[0, 1, 0], [0, 0, 1]], [-5, -0.3], [5, np.inf]),
        {"type": "ineq", "fun": lambda x: 9 - x[1], "jac": lambda x: np.array([0, -1.0, 0])},
    ]
    problem = {"jac": True, "bounds": [(np.array([-3.0]), None)] * 3, "constraints": constraints}
    peer = scipy.optimize.minimize(bowl, np.zeros(3), **problem, method="SLSQP", tol=1e-12)
    options = {"maxiter": 1e3, "checkpoint": tmp_path / "state"}
    ours = scipy.optimize.minimize(bowl, np.zeros(3), **problem, method=minimize, options=options)
    for result in (ours, Optimizer.load(tmp_path / "state").result):
        assert result.multipliers == pytest.approx(peer.multipliers, abs=1e-4)
    assert np.count_nonzero(peer.multipliers) == 3


def test_suggest_keeps_away_from_a_pending_row(tmp_path, capsys):
    def suggested(*rows):
        (tmp_path / "runs.csv").write_text(
            "\n".join(["a,b,f,df/da,df/db", "-1,1,5,-4,0", *rows, ""])
        )
        flags = ["--inputs", "a,b", "--output", "f", "--gradients", "df*", "--bounds", "-2:2"]
        assert main(["suggest", str(tmp_path / "runs.csv"), *flags]) == 0
        said = capsys.readouterr()
        return said.out.split()[1], said.err

    first = suggested()[0]
    second, said = suggested(f"{first},Pending,,")
    assert second != first and "failed" not in said
    assert "write pending" in suggested(f"{first},,,")[1]
