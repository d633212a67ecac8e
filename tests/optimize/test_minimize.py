import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from torch_gekpls.optimize import minimize

START = np.array([-1.2, 1.0, 0.5, 0.3])
BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
SLACK = {
    "type": "eq",
    "fun": lambda x: x[0] - x[3] ** 3,
    "jac": lambda x: [1, 0, 0, -3 * x[3] ** 2],
}


def valley(x):
    return rosen(x), rosen_der(x)


def bowl(x):
    """Smooth, coupled and no polynomial; 0 at ones."""
    weights, shared = np.arange(1.0, len(x) + 1), (x - 1).mean()
    value = weights @ (np.cosh(x - 1) - 1) + 20 * shared**2
    return value, weights * np.sinh(x - 1) + 40 * shared / len(x)


def slsqp(fun, x0, **problem):
    options = {"ftol": 1e-14, "maxiter": 500}
    return scipy.optimize.minimize(fun, x0, jac=True, method="SLSQP", options=options, **problem)


def distinct(result):
    return len(np.unique(result.history.x, axis=0)) == result.nfev


@pytest.mark.parametrize(("fun", "x0"), [(valley, np.zeros(6)), (bowl, np.linspace(-2, 3, 30))])
def test_it_converges_in_fewer_runs_than_lbfgsb(fun, x0):
    values = []

    def counted(x):
        values.append(fun(x)[0])
        return fun(x)

    scipy.optimize.minimize(counted, x0, jac=True, method="L-BFGS-B", tol=0)
    result = minimize(fun, x0)
    assert result.success and result.status == 0 and "converged" in result.message
    assert np.abs(result.x - 1).max() < 1e-5 and distinct(result)
    assert (result.fun, *result.jac) == (fun(result.x)[0], *fun(result.x)[1])
    first = [
        np.argmax(np.array(found) < 1e-8 * values[0]) for found in (result.history.fun, values)
    ]
    assert 0 < first[0] < first[1]


def test_it_is_a_method_of_scipy_with_its_conventions():
    seen, problem = [], {"bounds": [(None, 0.5), (0, None), (-1, 1), (-1, 1)], "args": (3.0,)}
    result = scipy.optimize.minimize(
        lambda x, k: k * rosen(x),
        np.zeros(4),
        jac=lambda x, k: k * rosen_der(x),
        method=minimize,
        tol=1e-8,
        callback=seen.append,
        options={"max_runs": 100},
        **problem,
    )
    direct = minimize(
        lambda x, k: (k * rosen(x), k * rosen_der(x)), np.zeros(4), tol=1e-8, **problem
    )
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success
    assert np.array_equal(result.history.x, direct.history.x) and len(seen) == result.nfev
    assert result.history.x[:, 0].max() == 0.5 == result.x[0]
    expected = slsqp(valley, result.x + 0.01, bounds=problem["bounds"])
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


def test_budgets_callbacks_and_unknown_options():
    def stop(intermediate_result):
        if intermediate_result.nfev == 3:
            raise StopIteration

    for settings, status in [({"callback": stop}, 99), ({"max_runs": 3}, 1), ({"maxiter": 3}, 1)]:
        result = minimize(valley, START, **settings)
        assert (result.nfev, result.status, result.success) == (3, status, False)
        assert result.fun == result.history.fun.min()
    with pytest.warns(scipy.optimize.OptimizeWarning, match="gtol"):
        minimize(valley, START, max_runs=1, gtol=1e-3)


def test_hock_and_schittkowski_71_in_each_form_of_constraint():
    def fun(x):
        rest = x[:3].sum()
        return x[0] * x[3] * rest + x[2], [
            x[3] * (x[0] + rest),
            x[0] * x[3],
            x[0] * x[3] + 1,
            x[0] * rest,
        ]

    product = {"fun": lambda x, k: x.prod() - k, "jac": lambda x, k: x.prod() / x, "args": (25,)}
    sphere = {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x}
    both = NonlinearConstraint(
        lambda x: [x.prod(), x @ x],
        [25, 40],
        [np.inf, 40],
        jac=lambda x: scipy.sparse.csr_array([x.prod() / x, 2 * x]),
    )
    for constraints in ([{"type": "ineq", **product}, sphere], both):
        result = minimize(fun, [1, 5, 5, 1], bounds=Bounds(1, 5), constraints=constraints)
        assert result.success and result.maxcv < 1e-8 and result.nfev < 12
        assert result.fun == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_convex_problems_from_infeasible_starts_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    d = 3 + 2 * seed
    A, inside, centres = rng.normal(size=(3, d)), rng.uniform(-0.3, 0.3, d), rng.normal(size=(2, d))
    linear = LinearConstraint(A, A @ inside - [0, 0.2, np.inf], A @ inside + [0, 0.2, 0.1])
    balls = NonlinearConstraint(
        lambda x: ((x - centres) ** 2).sum(1),
        -np.inf,
        ((inside - centres) ** 2).sum(1) + 0.5,
        jac=lambda x: 2 * (x - centres),
    )
    bounds = Bounds(np.r_[inside[0], np.full(d - 1, -1)], np.r_[inside[0], np.full(d - 1, 0.6)])
    result = minimize(bowl, rng.normal(size=d) * 3, bounds=bounds, constraints=[linear, balls])
    parts = [LinearConstraint(A[k], linear.lb[k], linear.ub[k]) for k in (slice(1), slice(1, 3))]
    expected = slsqp(bowl, inside, bounds=bounds, constraints=[*parts, balls])
    assert result.success and distinct(result)
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)
    X = result.history.x
    assert (bounds.lb <= X).all() and (bounds.ub >= X).all()
    assert np.abs(X @ A.T - (X @ A.T).clip(linear.lb, linear.ub)).max() < 1e-11


@pytest.mark.parametrize(
    ("units", "size", "offset", "x0"),
    [
        (1.0, 1e-12, 0, START),
        (1.0, 1e12, 0, START),
        (1.0, 1, 1e6, START),
        (1e-9, 1, 0, np.zeros(4)),
        (1e9, 1, 0, np.zeros(4)),
        (np.logspace(-6, 6, 4), 1, 0, START),
        (np.logspace(-3, 3, 4), 1, 0, np.zeros(4)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_units_do_not_matter(units, size, offset, x0):
    def fun(x):
        value, gradient = bowl(x / units)
        return offset + size * value, size * gradient / units

    result = minimize(fun, x0 * units)
    assert result.success and result.nfev < 70
    assert np.abs(result.x / units - 1).max() < 1e-4


@pytest.mark.parametrize(
    ("fun", "x0", "problem", "value"),
    [
        (valley, np.ones(3), {}, 0),
        (lambda x: ((x - 2) ** 2, 2 * (x - 2)), 5, {}, 0),
        (lambda x: (-x.sum(), -np.ones(4)), START, {"bounds": [(-5, 1)] * 4}, -4),
        (valley, START, {"bounds": [(0, 0)] * 4}, 3),
        (valley, START[:2], {"bounds": [(-1e20, 1e20)] * 2}, 0),
        (lambda x: (0, 0 * x), START, {"constraints": BALL | {"type": "eq"}}, 0),
        (lambda x: (x @ x, 2 * x), np.zeros(3), {"constraints": BALL | {"type": "eq"}}, 1),
        (lambda x: (x.sum(), np.ones(4)), START, {"constraints": [BALL, BALL]}, -2),
        (lambda x: (bowl(x[:3])[0], [*bowl(x[:3])[1], 0]), START, {"constraints": SLACK}, 0),
        (lambda x: (torch.tensor(x @ x), torch.tensor(2 * x)), torch.ones(2), {}, 0),
    ],
)
def test_corner_cases(fun, x0, problem, value):
    result = minimize(fun, x0, **problem)
    assert result.success and result.maxcv < 1e-7 and distinct(result)
    assert result.fun == pytest.approx(value, abs=1e-7)


def test_a_first_step_that_overshoots_does_not_ease_the_optimality_test():
    def fun(x):
        return 1e3 + bowl(1e-3 * x + 1)[0] + 1e3 * (x @ x) ** 2, 1e-3 * bowl(1e-3 * x + 1)[
            1
        ] + 4e3 * (x @ x) * x

    start = np.array([0, 0, 0, 1e-3])
    result = minimize(fun, start, bounds=[(-1, 1)] * 4)
    assert np.abs(result.history.jac).max() > 1e6 * np.abs(fun(start)[1]).max()
    assert result.success and result.nfev > 2


def test_inputs_too_unlike_to_move_together_are_no_false_success():
    units = np.logspace(-6, 6, 6)
    result = minimize(lambda x: (rosen(x / units), rosen_der(x / units) / units), np.zeros(6))
    assert result.fun < 1e-8 or result.status in (1, 3)
    # The start has 5. It finds the one input that it can move, and does not stop at once.
    assert result.fun < 4.95 and result.nfev > 5 and distinct(result)
    known = minimize(
        lambda x: (rosen(x / units), rosen_der(x / units) / units),
        np.zeros(6),
        bounds=list(zip(-2 * units, 2 * units, strict=True)),
    )
    assert known.success and known.fun < 1e-8


def test_it_says_why_it_fails():
    outside = {"type": "ineq", "fun": lambda x: x @ x - 4, "jac": lambda x: 2 * x}
    for word, fun, constraints in [
        ("unbounded", lambda x: (x.sum(), np.ones(2)), ()),
        ("contradict", bowl, [BALL, outside]),
        ("no run", lambda x: np.nan, ()),
        ("inexact", lambda x: (np.abs(x - 0.3).max(), np.sign(x - 0.3) + 0.5), ()),
    ]:
        result = minimize(fun, START[:2], constraints=constraints, max_runs=400)
        assert not result.success and word in result.message


@pytest.mark.parametrize(
    "fails",
    [
        lambda x: np.linalg.norm(x + 0.5) < 1.5,  # on the straight way
        lambda x: x.max() > 1.01,
        lambda x: x[0] < -1.9,  # at the start
        lambda x: hash(tuple(x)) % 4 == 0,
    ],
)
def test_failed_runs_are_stepped_around(fails):
    result = minimize(lambda x: (np.nan, None) if fails(x) else bowl(x), np.full(4, -2.0))
    assert result.success and result.fun < 1e-9 and distinct(result)
    assert np.array_equal(np.isnan(result.history.fun), [fails(x) for x in result.history.x])


def test_it_slides_along_the_edge_of_where_runs_fail():
    def fun(x):
        return ((x - 1) @ (x - 1), 2 * (x - 1)) if x.sum() < 1 else np.inf

    assert minimize(fun, [-1.2, 1.0], max_runs=60).fun < 0.51


@pytest.mark.parametrize("flaw", ["noise", "bias"])
def test_inexact_gradients_end_ten_times_lower_than_with_lbfgsb(flaw):
    def spoiled(x):
        rng = np.random.default_rng(abs(hash(tuple(x))) if flaw == "noise" else 0)
        return bowl(x)[0], bowl(x)[1] + 0.05 * rng.normal(size=6)

    theirs = scipy.optimize.minimize(spoiled, np.zeros(6), jac=True, method="L-BFGS-B", tol=0)
    assert minimize(spoiled, np.zeros(6), max_runs=60).fun < theirs.fun / 10


def test_the_global_search_leaves_a_local_minimum_and_spends_every_run():
    def tang(x):
        return (x**4 - 16 * x**2 + 5 * x).sum() / 2, 2 * x**3 - 16 * x + 2.5

    problem = {"bounds": [(-5, 5)] * 2, "max_runs": 30}
    assert minimize(tang, [3, 3], **problem).fun == pytest.approx(-50.0589, abs=1e-3)
    result = minimize(tang, [3, 3], **problem, global_search=True)
    assert result.nfev == 30 and distinct(result)
    assert result.fun == pytest.approx(-78.3323, abs=1e-3)
    right = {"type": "ineq", "fun": lambda x: x[0] ** 3, "jac": lambda x: [3 * x[0] ** 2, 0]}
    held = minimize(tang, [3, 3], **problem, constraints=right, global_search=True)
    assert held.fun == pytest.approx(-64.1956, abs=1e-3)


@pytest.mark.parametrize("trouble", [RuntimeError, KeyboardInterrupt])
def test_an_exception_loses_no_run(trouble, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 5:
            raise trouble
        return bowl(x)

    with pytest.raises(trouble) as caught:
        minimize(fragile, START, constraints=BALL)
    (rescued,) = tmp_path.iterdir()
    assert caught.value.result.nfev == 4 and rescued.name in caught.value.__notes__[0]
    resumed = minimize(fragile, START, constraints=BALL, checkpoint=rescued)
    assert np.array_equal(resumed.history.x, minimize(bowl, START, constraints=BALL).history.x)
    assert len(calls) == resumed.nfev + 1


def test_the_users_arrays_and_random_state_are_left_alone():
    shared, state, start = np.zeros(4), torch.get_rng_state(), START.copy()

    def careless(x):
        value, shared[:] = bowl(x)
        x[:] = 0
        return value, shared

    assert np.array_equal(minimize(careless, start).history.x, minimize(bowl, START).history.x)
    assert torch.equal(state, torch.get_rng_state()) and np.array_equal(start, START)


def test_progress_is_shown_on_request(capsys):
    minimize(bowl, START, max_runs=3)
    assert capsys.readouterr().err == ""
    minimize(bowl, START, max_runs=3, disp=True)
    assert "/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jac": None}, "needs gradients"),
        ({"jac": "2-point"}, "needs gradients"),
        ({"fun": rosen}, r"must return \(value, gradient\)"),
        ({"fun": lambda x: (1.0, x[:2])}, r"gradient has shape \(2,\)"),
        ({"fun": lambda x: (x, x)}, "the value of fun has shape"),
        ({"x0": [0, np.nan]}, "x0 has NaN"),
        ({"x0": np.zeros((2, 2))}, "x0 has shape"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs, but x0 has 4"),
        ({"bounds": [(1, 0)] * 4}, "bounds allows no value at index 0"),
        ({"bounds": np.zeros((2, 4))}, "not a sequence of pairs"),
        ({"constraints": {"type": "ineq", "fun": np.sum}}, "no Jacobian"),
        ({"constraints": NonlinearConstraint(np.sum, 0, 1)}, "no Jacobian"),
        ({"constraints": BALL | {"type": "<="}}, "type of constraints"),
        ({"constraints": [BALL | {"jac": lambda x: x[:2]}]}, r"Jacobian of constraints\[0\]"),
        ({"constraints": [np.sum]}, "expected a dictionary"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, "constraints.A has shape"),
        ({"constraints": LinearConstraint(np.ones(4), 5, 6), "bounds": Bounds(0, 1)}, "contradict"),
        ({"global_search": True}, "finite lower and upper bound"),
        ({"max_runs": 0}, "max_runs must"),
        ({"tol": -1}, "tol must"),
    ],
)
def test_bad_input_names_its_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": valley, "x0": START, **settings})
